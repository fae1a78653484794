"""The ways in which one layer could run on a backend, each with its price and its error."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

from qaffine_ml.analysis.entries import Call, Entry, entry_of
from qaffine_ml.circuits.tiling import TileOptions
from qaffine_ml.cost.pricing import Quote
from qaffine_ml.devices.backend import Backend
from qaffine_ml.nn.module import QuantumModule, check_settings, settings_of
from qaffine_ml.nn.settings import Settings
from qaffine_ml.readout.forecast import ErrorTerms, Forecast, forecast, sample_rows

# A choice is first priced at this many shots a circuit. Its cost at other shots follows from that.
_TRIAL_SHOTS = 256
# With fewer shots a circuit, the gains that a calibration finds are too uncertain to divide by.
_LEAST_CALIBRATED_SHOTS = 8
# With a lower fidelity, a calibration may find no signal at all.
_LEAST_CALIBRATED_FIDELITY = 0.25
# Where 4×4 tiles have a lower fidelity, a plan takes 2×2 tiles. Those are not its first choice,
# since their circuits are built one by one, at about 10 ms each.
_LEAST_LARGE_FIDELITY = 0.5
# Choices are compared on a sample of the rows that has about this many 4×4 tiles.
_SAMPLE_TILES = 2**15
# Gathering saves little unless at least this share of x is zero.
_LEAST_ZEROS = 0.2

_LARGE_TILE, _SMALL_TILE = TileOptions((4, 4)), TileOptions((2, 2))


class Choice(NamedTuple):
    """The options of `set_backend` that a plan chooses for a layer, apart from its shots."""

    tile: TileOptions | None
    pack: bool
    calibrate: bool

    def backend(self, backends: Mapping[bool, Backend], shots: int) -> Backend:
        """The backend with these options and shots, from one for each value of `pack`."""
        return backends[self.pack].variant(shots, "calibrate" if self.calibrate else None)


@dataclass(frozen=True)
class Offer:
    """A choice, with its cost and its error as functions of the shots of one circuit.

    The cost is in seconds, or in shots if the device states no times.

    Attributes:
        choice: The options.
        fixed: The cost that does not depend on the shots.
        rate: What one more shot for each circuit costs.
        terms: The error.
        least_shots: The fewest shots a circuit that give a result.
        executed_shots: The shots that the provider runs when it is asked for so many.
    """

    choice: Choice
    fixed: float
    rate: float
    terms: ErrorTerms
    least_shots: int
    executed_shots: Callable[[int], int]


@dataclass(frozen=True)
class PlannedLayer:
    """A layer that is to move to another backend.

    Attributes:
        name: Its name in the model.
        module: The layer.
        calls: Its calls in a dry run of the model.
        backends: The new backend, for each value of `pack` that makes sense on it.
    """

    name: str
    module: QuantumModule
    calls: Sequence[Call]
    backends: Mapping[bool, Backend]

    def offers(self) -> list[Offer]:
        """Every choice that is worth comparing. If none can run, it raises the reason."""
        sample, refusals = self._sample(), []
        more_rows = self._rows / sample._rows  # noqa: SLF001
        for tiles, least_fidelity in self._tiles_to_try():
            offers = []
            for choice in self._choices(tiles):
                try:
                    if sample.is_sensible(choice, least_fidelity):
                        _, offer = sample.priced(choice, _TRIAL_SHOTS)
                        offers.append(replace(offer, rate=more_rows * offer.rate))
                except (ValueError, RuntimeError) as refusal:
                    refusals.append(refusal)
            if offers:
                return offers
        refusals[-1].add_note(f"So no plan can run the layer {self.name}.")
        raise refusals[-1]

    def is_sensible(self, choice: Choice, least_fidelity: float) -> bool:
        """Whether the choice suits the noise that the device reports for its circuits.

        It raises if the circuits do not fit on the device.
        """
        quote = self._quote(self.calls[0], choice)
        if quote.strategy.tile is None:
            quote.backend.device.check(quote.problem)
        for experiment in quote.experiments():
            quote.backend.device.check_qubits(experiment.circuit(0).qubits)
        fidelities = quote.fidelities()
        if max(fidelities) < least_fidelity:
            return False
        if choice.calibrate:
            return min(fidelities) >= _LEAST_CALIBRATED_FIDELITY
        # A device that reports no errors may still have them, and then only calibration helps.
        hides_noise = min(fidelities) == 1 and not self._is_noiseless
        return not hides_noise or quote.strategy.amplification is not None

    def priced(self, choice: Choice, shots: int) -> tuple[Entry, Offer]:
        """The price at this many shots a circuit, and the offer that follows from that price."""
        device = self.backends[choice.pack].device
        forecasts = [self._forecast(call, choice) for call in self.calls]
        least = max(
            device.limits.least_shots,
            _LEAST_CALIBRATED_SHOTS if choice.calibrate else 1,
            *(expected.least_shots for expected in forecasts),
        )
        row_shots = max(expected.row_shots(max(shots, least)) for expected in forecasts)
        settings = self._settings(choice, row_shots)
        calls = [c._replace(traced=replace(c.traced, settings=settings)) for c in self.calls]
        entry = entry_of(self.name, calls)

        fixed, cost = 0.0, float(entry.bill.shots)
        if entry.bill.seconds is not None and (timing := device.timing(entry.experiments[:1])):
            fixed, cost = timing.job * entry.bill.jobs, entry.bill.seconds
        rate = (cost - fixed) / (entry.shots_each or shots)
        return entry, Offer(choice, fixed, rate, entry.error_terms, least, device.executed_shots)

    @property
    def unit(self) -> str:
        """The unit of the cost of its offers."""
        return "shots" if self.backends[False].device.timing([]) is None else "seconds"

    @property
    def _rows(self) -> int:
        return sum(len(call.traced.problem.x) for call in self.calls)

    @property
    def _is_noiseless(self) -> bool:
        device = self.backends[False].device
        return device.exact or not device.runs_circuits

    def _sample(self) -> "PlannedLayer":
        """The same layer with few enough rows that many choices can be priced quickly."""
        tiles = math.prod(_LARGE_TILE.counts(self.calls[0].traced.problem.steps[0].shape))
        most, calls = _SAMPLE_TILES // len(self.calls), []
        for traced, after_noise, sensitivity in self.calls:
            x = traced.problem.x
            rows, sensitivity = sample_rows(len(x), tiles, sensitivity, most)
            traced = replace(
                traced,
                problem=replace(traced.problem, x=x[rows]),
                cotangents=[cotangent[rows] for cotangent in traced.cotangents],
            )
            calls.append(Call(traced, after_noise, sensitivity))
        return replace(self, calls=calls)

    def _tiles_to_try(self) -> list[tuple[list[TileOptions | None], float]]:
        """Tiles to compare, and the least fidelity to accept. A later pair is a fallback."""
        try:
            self._settings(Choice(_LARGE_TILE, pack=False, calibrate=False), 1)
        except ValueError:
            return [([None], 0)]
        if self._is_noiseless:  # Tiles take more shots than one circuit does.
            return [([None], 0), ([_LARGE_TILE], 0), ([_SMALL_TILE], 0)]
        zeros = sum(int((call.traced.problem.x == 0).sum()) for call in self.calls)
        entries = sum(call.traced.problem.x.numel() for call in self.calls)
        gathering = [False, True] if zeros >= _LEAST_ZEROS * entries else [False]
        return [
            ([replace(_LARGE_TILE, gather=gather) for gather in gathering], _LEAST_LARGE_FIDELITY),
            ([replace(_SMALL_TILE, gather=gather) for gather in gathering], 0),
        ]

    def _choices(self, tiles: Sequence[TileOptions | None]) -> Iterator[Choice]:
        """The plainest choice comes last, so that its refusal is the one that a user sees."""
        calibrations = [False] if self._is_noiseless else [True, False]
        packs = sorted(self.backends, reverse=True)
        return (Choice(*options) for options in product(tiles, packs, calibrations))

    def _settings(self, choice: Choice, row_shots: int) -> Settings:
        """The layer's settings under this choice. It raises as `set_backend` would."""
        backend = choice.backend(self.backends, row_shots)
        settings = replace(settings_of(self.module), backend=backend, tile=choice.tile)
        return check_settings(self.module, settings)

    def _quote(self, call: Call, choice: Choice) -> Quote:
        """A quote for a call, with so many shots that none can be too few."""
        settings = self._settings(choice, 2**40)
        return settings.quote(call.traced.problem, signed=call.traced.signed)

    def _forecast(self, call: Call, choice: Choice) -> Forecast:
        """How the shots of a row are split, and how few will do."""
        quote = self._quote(call, choice)
        problem = quote.problem
        if quote.strategy.tile is not None:  # For tiles, that is the same in every row.
            problem = replace(problem, x=problem.x[:1])
        return forecast(quote.strategy, problem, signed=quote.signed)
