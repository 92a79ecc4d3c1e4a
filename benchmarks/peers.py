"""What the package is timed against. None of these bounds its rounding."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply


def _transition(problem, steps):
    A, n = problem["system"], len(problem["system"])
    E = expm(np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]) * problem["horizon"] / steps)
    return np.ascontiguousarray(E[:n, :n]), E[:n, n:]


def plain_loop(problem, steps):
    """Return the last set's centre and generators, by `expm` and two products a step."""
    Phi, Gamma = _transition(problem, steps)
    X, V = (np.c_[Z.center, Z.generators] for Z in (problem["X0"], problem["U"]))
    V, added = Gamma @ V, []
    for _ in range(steps):
        added.append(V)
        X, V = Phi @ X, Phi @ V
    center = X[:, 0] + sum(V[:, 0] for V in added)
    return center, np.hstack([X[:, 1:], *(V[:, 1:] for V in added)])


def zonoopt_loop(problem, steps):
    """Run the same loop on ZonoOpt's sets."""
    from zonoopt import Zono, affine_map, minkowski_sum

    Phi, Gamma = map(sp.csc_matrix, _transition(problem, steps))
    X, U = (Zono(sp.csc_matrix(Z.generators), Z.center) for Z in (problem["X0"], problem["U"]))
    V, total = affine_map(U, Gamma), None
    for _ in range(steps):
        total = V if total is None else minkowski_sum(total, V)
        X, V = affine_map(X, Phi), affine_map(V, Phi)
    return minkowski_sum(X, total)


def action_of_exponential(problem, steps):
    """Return the support along the output at each step, by scipy's `expm_multiply`."""
    system, X0 = problem["system"], problem["X0"]
    rows = expm_multiply(system.A.T.tocsr(), system.C[0], 0, problem["horizon"], steps + 1)
    return rows @ X0.center + np.abs(rows @ sp.csr_array(X0.generators)).sum(axis=1)


def hylaa(python, problem, limits, time_step):
    """Return the seconds that Hylaa, in the interpreter `python`, takes to find a problem safe."""
    system = problem["system"]
    with tempfile.TemporaryDirectory() as folder:
        np.savez(
            Path(folder) / "problem.npz",
            A=system.A,
            B=system.B,
            X0=np.transpose(problem["X0"].bounds()),
            U=problem["U"].bounds(),
            H=[sign * system.C[0] for sign, _ in limits],
            h=[bound for _, bound in limits],
            time=[time_step, problem["horizon"]],
        )
        script = Path(__file__).with_name("hylaa_driver.py")
        return float(subprocess.check_output([Path(python).absolute(), script], cwd=folder))
