"""Model files as users bring them."""

import os
import sys

import h5py
import hdf5storage
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import exact
import underreach_plugin as ur

A, B, C = (
    np.array([[0.0, 1, 0], [0, 0, 2], [-1, -2, -3]]),
    np.array([[0.0], [0], [5]]),
    np.eye(2, 3),
)


@pytest.fixture(params=["v5", "v7.3", "npz"])
def save(request, tmp_path):
    def write(**variables):
        path = tmp_path / ("model.npz" if request.param == "npz" else "model.mat")
        if request.param == "v5":
            scipy.io.savemat(path, variables, do_compression=True)
        elif request.param == "v7.3":
            hdf5storage.savemat(
                str(path), variables, store_python_metadata=False, truncate_existing=True
            )
        elif any(isinstance(value, dict) for value in variables.values()):
            flat = {
                f"{s}.{k}": v
                for s, d in variables.items()
                if isinstance(d, dict)
                for k, v in d.items()
            }
            np.savez(
                path, **flat, **{k: v for k, v in variables.items() if not isinstance(v, dict)}
            )
        else:
            np.savez(path, **variables)
        return path

    return write


def is_the_model(system):
    return all(np.array_equal(*pair) for pair in ((system.A, A), (system.B, B), (system.C, C)))


def test_plain_lower_case_and_integer_matrices(save):
    assert is_the_model(
        ur.load_system(save(A=A, B=B, C=np.uint8(C), note="text", w=np.ones((9, 1))))
    )
    assert is_the_model(ur.load_system(str(save(a=np.int16(A), b=B, c=C, e=np.eye(3)))))


def test_names_from_the_caller(save):
    path = save(Ac=A, Bu=B, C=C, E=np.array([[2e11]]))
    assert is_the_model(ur.load_system(path, A="Ac", B="Bu", E=None))
    assert is_the_model(ur.load_system(path, {"A": "Ac", "B": "Bu", "E": None}))


def test_matrices_inside_a_struct(save):
    assert is_the_model(ur.load_system(save(plant={"A": A, "B": B, "C": C}, a=np.array([[1.0]]))))
    two = save(one={"A": -A}, two={"A": A, "B": B, "C": C})
    assert is_the_model(ur.load_system(two, A="two.A"))
    with pytest.raises(ur.ArgumentError, match=r"any of one.A, two.A"):
        ur.load_system(two)


def test_variables_beside_a_struct_and_unrelated_scalars(save):
    system = ur.load_system(
        save(plant={"A": A}, B=B, C=C, d=np.array([[3.0]]), e=np.array([[2.7]]))
    )
    assert is_the_model(system)
    assert not system.D.any()


def test_sampling_times(save):
    assert ur.load_system(save(A=A, Ts=np.array([[0.1]]))).dt == 0.1
    assert ur.load_system(save(A=A, Ts=np.array([[0.0]]))).dt is None
    with pytest.raises(ur.ArgumentError, match="unspecified"):
        ur.load_system(save(A=A, dt=np.array([[-1.0]])))


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"A": A, "E": 2 * np.eye(3)}, "descriptor"),
        ({"A": A, "e": 2 * np.eye(3)}, "descriptor"),
        ({"s": {"A": A}, "E": 2 * np.eye(3)}, "descriptor"),
        ({"A": A, "InputDelay": np.array([[0.2]])}, "delays"),
        ({"A": A * 1j}, "complex"),
        ({"A": "text"}, "not a matrix"),
        ({"A": A, "B": B.T}, "B must have 3 rows"),
        ({"A": A, "b": B.T}, "B must have 3 rows"),
        ({"A": A, "Bu": B}, "Bu looks like the matrix B"),
        ({"A": A, "Ad": A, "Ts": np.array([[0.1]])}, "Ad looks like the matrix A"),
        ({"K": A, "M": B}, r"holds: K \(3 x 3\), M \(3 x 1\)"),
    ],
)
def test_what_would_change_the_meaning_is_refused(save, variables, message):
    with pytest.raises(ur.ArgumentError, match=message):
        ur.load_system(save(**variables))


def test_truncated_files(save):
    path = save(A=A, B=B, C=C)
    whole = path.read_bytes()
    for length in (0, 3, 100, 150, len(whole) - 9):
        path.write_bytes(whole[:length])
        with pytest.raises(ur.ArgumentError, match="truncated"):
            ur.load_system(path)


@pytest.mark.parametrize(
    "content", [b"A = [0 1; -2 -3];\n" * 20, b"\x89PNG\r\n" + bytes(range(256))]
)
def test_foreign_and_absent_files(tmp_path, content):
    with pytest.raises(ur.ArgumentError, match="cannot be opened"):
        ur.load_system(tmp_path / "model.mat")
    (tmp_path / "model.mat").write_bytes(content)
    with pytest.raises(ur.ArgumentError, match="another format"):
        ur.load_system(tmp_path / "model.mat")


def test_sparse_matrices(tmp_path):
    path, matrix = tmp_path / "model.mat", sp.csc_matrix(A)
    scipy.io.savemat(path, {"A": matrix, "B": sp.csc_matrix(B), "C": C, "E": sp.identity(3)})
    assert is_the_model(ur.load_system(path))
    path.unlink()
    hdf5storage.savemat(str(path), {"B": B, "C": C})
    with h5py.File(path, "a") as file:  # MATLAB's layout, which hdf5storage does not write
        group = file.create_group("A")
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(3))
        group.update(data=matrix.data, ir=np.uint64(matrix.indices), jc=np.uint64(matrix.indptr))
    assert is_the_model(ur.load_system(path))


class Trap:
    def __init__(self, folder):
        self.folder = str(folder)

    def __reduce__(self):
        return os.mkdir, (self.folder,)


def test_nothing_is_unpickled(tmp_path):
    path, trap = tmp_path / "model.npz", np.array([Trap(tmp_path / "sprung")])
    np.savez(path, A=A, B=B, C=C, extra=trap)
    assert is_the_model(ur.load_system(path))
    with pytest.raises(ur.ArgumentError, match="pickled"):
        ur.load_system(path, A="extra")
    assert not (tmp_path / "sprung").exists()


def test_a_missing_h5py_is_named(tmp_path, monkeypatch):
    hdf5storage.savemat(str(tmp_path / "model.mat"), {"A": A})
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ur.MissingExtraError, match="pip install h5py"):
        ur.load_system(tmp_path / "model.mat")


@pytest.mark.usefixtures("slicot")
@pytest.mark.parametrize("name", ["building", "iss", "heat"])
def test_the_slicot_files(name):
    path = os.path.join(os.environ["UNDERREACH_MODELS"], f"{name}.mat")
    system, raw = ur.load_system(path), scipy.io.loadmat(path, spmatrix=False)
    assert all(np.array_equal(getattr(system, key), exact.dense(raw[key])) for key in "ABC")
