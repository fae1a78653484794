"""The choice of qubits, against the errors that the targets report."""

import itertools

import pytest
from chips import fake, line_rows
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap, InstructionProperties
from qiskit_aer import AerSimulator

from qaffine_ml.devices.providers.qiskit.chips.chip import Chip
from qaffine_ml.devices.providers.qiskit.chips.groups import choose_groups
from qaffine_ml.devices.providers.qiskit.chips.routing import Pattern

pytestmark = pytest.mark.both_clients

LINE = Pattern(4, ((0, 1), (1, 2), (2, 3)))


def line_of(qubits, readouts=(), couplers=()):
    """The target of a line with equal errors, but for those given."""
    backend = GenericBackendV2(qubits, coupling_map=CouplingMap.from_line(qubits), seed=0)
    target, errors = backend.target, dict(couplers) | {(q,): e for q, e in dict(readouts).items()}
    for name in ("cx", "measure"):
        for place in target[name]:
            error = errors.get(tuple(sorted(place)), 0.01)
            target.update_instruction_properties(name, place, InstructionProperties(0, error))
    return target


def chosen(target, pack=True):
    return sorted(sorted(group.qubits) for group in choose_groups(Chip(target), LINE, pack=pack))


@pytest.mark.parametrize(("name", "least"), [("Fez", 27), ("Marrakesh", 24)])
def test_a_chip_is_packed_with_disjoint_live_lines(name, least, rng):
    target, (rows, _) = fake(name).target, line_rows(rng, 1)
    groups = choose_groups(Chip(target), rows.pattern, pack=True)
    used = [qubit for group in groups for qubit in group.qubits]
    assert len(set(used)) == len(used) >= 4 * least
    assert max(properties.error for properties in target["cz"].values()) == 1
    for group in groups:
        assert all(target["cz"][pair].error < 0.05 for pair in itertools.pairwise(group.qubits))
        assert all(target["measure"][(qubit,)].error < 0.2 for qubit in group.qubits)
    (best,) = choose_groups(Chip(target), rows.pattern, pack=False)
    assert best.neg_log_fidelity <= groups[0].neg_log_fidelity <= groups[-1].neg_log_fidelity


def test_dead_qubits_and_couplers_are_left_out():
    target = line_of(14, readouts={4: 0.5}, couplers={(5, 6): 1.0})
    assert chosen(target) == [[0, 1, 2, 3], [6, 7, 8, 9], [10, 11, 12, 13]]


def test_a_group_much_worse_than_the_rest_is_left_out():
    assert chosen(line_of(12, readouts={11: 0.3})) != chosen(line_of(12, readouts={11: 0.05}))
    assert len(chosen(line_of(12, readouts={11: 0.3}))) == 2


def test_the_best_line_is_used_alone_but_does_not_block_two_good_ones():
    target = line_of(8, readouts=dict.fromkeys([2, 3, 4, 5], 0.001))
    assert chosen(target, pack=False) == [[2, 3, 4, 5]]
    assert chosen(target) == [[0, 1, 2, 3], [4, 5, 6, 7]]


def test_the_busiest_coupling_gets_the_best_coupler():
    pattern = Pattern(3, ((0, 1),) * 9 + ((1, 2),))
    (group,) = choose_groups(Chip(line_of(3, couplers={(0, 1): 0.03})), pattern, pack=False)
    assert group.qubits == (2, 1, 0)


@pytest.mark.parametrize("unknown", [None, InstructionProperties(), InstructionProperties(0, 0.0)])
@pytest.mark.parametrize(("name", "places"), [("cx", [(0, 1), (1, 0)]), ("measure", [(0,)])])
def test_a_part_that_reports_no_error_is_chosen_last(name, places, unknown):
    target = line_of(5, readouts={4: 0.012})
    assert chosen(target, pack=False) == [[0, 1, 2, 3]]
    for place in places:
        target.update_instruction_properties(name, place, unknown)
    assert chosen(target, pack=False) == [[1, 2, 3, 4]]
    assert Chip(target).has_all_parts_of(Chip(line_of(5)))


def test_chips_without_error_data_or_a_coupling_map_are_filled():
    line = GenericBackendV2(13, coupling_map=CouplingMap.from_line(13), noise_info=False)
    assert len(chosen(line.target)) == 3
    simulator = AerSimulator()
    assert len(chosen(simulator.target)) == simulator.num_qubits // 4


def test_a_circuit_that_does_not_fit_is_refused():
    with pytest.raises(ValueError, match=r"needs 4 connected qubits.* its 5 working"):
        chosen(line_of(6, readouts={3: 0.5}))
