import numpy as np
import pytest
import torch

from hamgan.solver.implicit.krylov import Krylov, capacity, remembering


def system(size):
    generator = torch.Generator().manual_seed(0)
    A = torch.randn(size + 1, size, dtype=torch.float64, generator=generator)
    return A[1:] / size**0.5, A[0]


def counted(A):
    calls = []
    return calls, lambda v: calls.append(1) or A @ v


def test_one_basis_solves_for_every_shift_and_knows_its_residual():
    A, b = system(50)
    calls, product = counted(A)
    krylov = Krylov(product, b)
    for shift, tolerance in (3, 1e-2), (2, 1e-6), (0.01, 1e-9), (5, 1e-9):
        v, image, residual = krylov.solve(shift, tolerance)
        torch.testing.assert_close(image, A @ v)
        assert float((b - A @ v - shift * v).norm()) == pytest.approx(residual, abs=1e-11)
        assert residual <= tolerance and (len(calls) < 25 or shift != 2)
    assert len(calls) == 50


def test_unstable_eigenvalues_are_found_and_those_of_a_small_basis_are_not_trusted():
    A, b = system(30)
    (krylov := Krylov(A.mv, b)).grow_to(30)
    wanted = np.linalg.eigvals(A)
    found, have_converged = krylov.unstable_eigenvalues(0.3)
    np.testing.assert_allclose(np.sort(found), np.sort(wanted[wanted.real < -0.3]), atol=1e-9)
    assert have_converged.all()
    far_from_normal = torch.tensor([[1.0, -30], [0, 2]], dtype=torch.float64)
    (krylov := Krylov(far_from_normal.mv, torch.ones(2, dtype=torch.float64))).grow_to(1)
    assert len(krylov.unstable_eigenvalues(0.01)[0]) == 0


def test_a_product_that_follows_from_earlier_ones_is_not_made_again():
    A, b = system(4)
    calls, product = counted(A)
    product = remembering(product, b)
    for v, count in (b, 1), (2 * b, 1), (0 * b, 1), *zip(A, [2, 3, 4, 4], strict=True):
        torch.testing.assert_close(product(v), A @ v)
        assert len(calls) == count


def test_memory_grows_no_faster_than_the_game():
    assert capacity(10**5) <= capacity(10**4) <= 600 and capacity(10**8) == 40
