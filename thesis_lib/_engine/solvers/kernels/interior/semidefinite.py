"""The semidefinite cone, in the terms of `curved`. Its rows hold a symmetric matrix's upper triangle by
columns, with the entries off the diagonal times the root of two.

The scaling of Nesterov and Todd is a matrix G with G S G' = H Z H' = diag(lam), where H is the inverse of G'.
R maps X to G X G'. Eigenvalues come from a fixed number of Jacobi's sweeps, which need no branch.

A cone's `store` holds R, G, H and lam. `work` has room for four matrices. Matrices are stored by rows.
"""

from thesis_lib._engine.solvers.kernels.interior.curved import ROOT_TWO, Band, shortfall
from thesis_lib._engine.solvers.kernels.interior.lanes import (
    Lanes,
    View,
    called,
    inlined,
    larger,
    spread,
    sqrt,
)


@inlined
def _parts(store: View, n: int) -> tuple[View, View, View]:
    G = store + (n * (n + 1) // 2) ** 2
    return G, G + n * n, G + 2 * n * n


@called
def _unpack(v: View, change: View, length: Lanes, M: View, n: int) -> None:
    """M is the matrix of v + length * change."""
    for j in range(n):
        for i in range(j + 1):
            row = j * (j + 1) // 2 + i
            M[i * n + j] = M[j * n + i] = (v[row] + length * change[row]) * (1.0 if i == j else 1 / ROOT_TWO)


@called
def _multiply(A: View, a: int, B: View, b: int, C: View, n: int) -> None:
    """C = A B. a and b are the distances between their rows: n, or 1 for the transpose."""
    for i in range(n):
        for j in range(n):
            total = spread(0.0)
            for k in range(n):
                total += A[i * a + k * (n + 1 - a)] * B[k * b + j * (n + 1 - b)]
            C[i * n + j] = total


@inlined
def _congruence(G: View, g: int, M: View, spare: View, n: int) -> None:
    """M becomes G M G', with g as for `_multiply`."""
    _multiply(G, g, M, n, spare, n)
    _multiply(spare, n, G, n + 1 - g, M, n)


@called
def _diagonalize(M: View, V: View, n: int) -> None:
    """Leave the eigenvalues on the diagonal of M, and the eigenvectors in the rows of V."""
    for i in range(n * n):
        V[i] = spread(1.0 if i % (n + 1) == 0 else 0.0)
    for _ in range(1 if n == 2 else 3 + n // 3):
        for p in range(n):
            for q in range(p + 1, n):
                off, half = M[p * n + q], 0.5 * (M[q * n + q] - M[p * n + p]) + 1e-100
                tangent = off * half / (half * half + abs(half) * sqrt(half * half + off * off))
                cosine = 1.0 / sqrt(1.0 + tangent * tangent)
                _rotate(M + p * n, M + q * n, 1, cosine, tangent * cosine, n)
                _rotate(M + p, M + q, n, cosine, tangent * cosine, n)
                _rotate(V + p * n, V + q * n, 1, cosine, tangent * cosine, n)


@inlined
def _rotate(u: View, v: View, stride: int, cosine: Lanes, sine: Lanes, n: int) -> None:
    for k in range(n):
        first, second = u[k * stride], v[k * stride]
        u[k * stride], v[k * stride] = cosine * first - sine * second, sine * first + cosine * second


@inlined
def _cholesky(M: View, inverse: View, n: int) -> None:
    """M becomes its lower factor L, and `inverse` the inverse of that."""
    for i in range(n):
        for j in range(n):
            total = M[i * n + j]
            for k in range(min(i, j)):
                total -= M[i * n + k] * M[j * n + k]
            M[i * n + j] = spread(0.0) if j > i else sqrt(total) if j == i else total / M[j * n + j]
        for j in range(n):
            total = spread(1.0 if i == j else 0.0)
            for k in range(i):
                total -= M[i * n + k] * inverse[k * n + j]
            inverse[i * n + j] = total / M[i * n + i]


@called
def scale(store: View, work: View, s: View, z: View, aim: View, n: int) -> Lanes:
    """Set R and the predictor's aim. Returns s'z."""
    (G, H, lam), rows = _parts(store, n), n * (n + 1) // 2
    L, inverse, M, V = work, work + n * n, work + 2 * n * n, work + 3 * n * n
    _unpack(s, s, spread(0.0), L, n)
    _unpack(z, z, spread(0.0), M, n)
    _cholesky(L, inverse, n)
    _congruence(L, 1, M, V, n)
    _diagonalize(M, V, n)
    _multiply(V, n, inverse, n, G, n)
    _multiply(V, n, L, 1, H, n)
    for i in range(n):
        lam[i] = sqrt(M[i * n + i])
        root = sqrt(lam[i])
        for j in range(n):
            G[i * n + j], H[i * n + j] = G[i * n + j] * root, H[i * n + j] / root

    slot, product = 0, spread(0.0)
    for j in range(n):
        for i in range(j + 1):
            for q in range(n):
                for p in range(q + 1):
                    weight = (1 / ROOT_TWO if i == j else 1.0) * (1 / ROOT_TWO if p == q else 1.0)
                    store[slot] = weight * (G[i * n + p] * G[j * n + q] + G[i * n + q] * G[j * n + p])
                    slot += 1
    for i in range(rows):
        aim[i] = -z[i]
        product += s[i] * z[i]
    return product


@called
def correct(
    store: View, work: View, band: Band, s: View, z: View, ds: View, dz: View, aim: View, n: int
) -> None:
    """Aim to move the eigenvalues of the scaled symmetric product into the band."""
    G, H, lam = _parts(store, n)
    A, B, M, V = work, work + n * n, work + 2 * n * n, work + 3 * n * n
    _unpack(s, ds, band.primal_length, A, n)
    _unpack(z, dz, band.dual_length, B, n)
    _congruence(G, n, A, M, n)
    _congruence(H, n, B, M, n)
    _multiply(A, n, B, n, V, n)
    for i in range(n):
        for j in range(n):
            M[i * n + j] = 0.5 * (V[i * n + j] + V[j * n + i])
    _diagonalize(M, V, n)
    for i in range(n):
        change = shortfall(M[i * n + i], band)
        for j in range(n):
            A[i * n + j] = change * V[i * n + j]
    _multiply(V, 1, A, n, M, n)

    # Divide by the scaled point, and scale back.
    for i in range(n):
        for j in range(n):
            M[i * n + j] *= 2.0 / (lam[i] + lam[j])
    _congruence(G, 1, M, A, n)
    for j in range(n):
        for i in range(j + 1):
            aim[j * (j + 1) // 2 + i] = M[i * n + j] * (1.0 if i == j else ROOT_TWO)


@called
def shrink(store: View, work: View, change: View, side: int, n: int) -> Lanes:
    """1 / t for the t at which s (side 0) or z (side 1) plus t change leaves the cone."""
    (G, _, lam), M, V = _parts(store, n), work, work + n * n
    _unpack(change, change, spread(0.0), M, n)
    _congruence(G + side * n * n, n, M, V, n)
    for i in range(n):
        V[i] = 1.0 / sqrt(lam[i])
    for i in range(n):
        for j in range(n):
            M[i * n + j] *= V[i] * V[j]
    _diagonalize(M, V, n)
    largest = spread(0.0)
    for i in range(n):
        largest = larger(-M[i * n + i], largest)
    return largest
