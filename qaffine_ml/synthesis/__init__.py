"""From matrices and vectors to rotations and CNOTs.

multiplexers, states          multiplexed rotations, diagonals and state preparation
logic, adders                 multi-controlled gates, and adding a constant to a register
unitaries, isometries         any matrix, by `two_qubit`, `orthogonal` or `shannon`
footprints                    the CNOTs and the depth of those, without making the gates
operations, matrices          PennyLane operations that hold a matrix
lowering                      a user's operations as small gates
tangents                      gradients through gates that come from a factorisation
"""
