"""The paper's equations as written: M × M matrices, loops over users, and NumPy alone."""

from itertools import product

import numpy as np
from numpy.linalg import inv


def covariances(net):
    """R [L, L, K, M, M], with the gain."""
    shape = np.eye(net.num_antennas) if net.correlation is None else net.correlation.numpy()
    return net.gains.numpy()[..., None, None] * shape


def estimates(net, p, signal):
    """ĥ [L, L, K, M], C [L, L, K, M, M] and Y·V* [L, M, B], from one block's pilot signal."""
    R, pilots, B, M = covariances(net), net.pilots.numpy(), net.num_pilots, net.num_antennas
    despread = signal @ np.exp(2j * np.pi * np.outer(range(B), range(B)) / B)
    h, C = np.zeros(R.shape[:-1], complex), np.zeros(R.shape, complex)
    for j, b in product(range(net.num_cells), range(B)):
        users = [tuple(user) for user in np.argwhere(pilots == b)]
        Q = inv(sum(B * p[u] * R[j][u] for u in users) + net.noise_power * np.eye(M))
        for u in users:
            h[j][u] = np.sqrt(p[u]) * R[j][u] @ Q @ despread[j][:, b]
            C[j][u] = R[j][u] - p[u] * B * R[j][u] @ Q @ R[j][u]
    return h, C, despread


def combiner(name, net, tau, h, C, despread):
    """g [L, M, K]."""
    R, noise = covariances(net), net.noise_power * np.eye(net.num_antennas)
    cells = range(net.num_cells)
    users = list(product(cells, range(net.users_per_cell)))
    vectors = []
    for j in cells:
        H = h[j, j].T
        own = H * tau[j] @ H.conj().T
        if name == "m-mmse":
            G = inv(sum(tau[u] * (np.outer(h[j][u], h[j][u].conj()) + C[j][u]) for u in users) + noise) @ H
        elif name == "s-mmse":
            G = inv(own + sum(tau[u] * (C if u[0] == j else R)[j][u] for u in users) + noise) @ H
        elif name == "rzf":
            G = H @ inv(H.conj().T @ H + net.noise_power * np.diag(1 / tau[j]))
        elif name == "zf":
            G = H @ inv(H.conj().T @ H)
        elif name == "m-zf":
            G = np.zeros_like(H)
            for k, b in enumerate(net.pilots[j].tolist()):
                constraints = despread[j].copy()
                constraints[:, b] = H[:, k]
                G[:, k] = (constraints @ inv(constraints.conj().T @ constraints))[:, b]
        else:
            G = H
        vectors.append(G)
    return np.array(vectors)


def sinr(net, tau, g, h, C):
    """Equation (15)."""
    users = list(product(range(net.num_cells), range(net.users_per_cell)))
    result = np.zeros(tau.shape)
    for j, k in users:
        vector = g[j, :, k]
        rest = sum(tau[u] * C[j][u] for u in users) + net.noise_power * np.eye(net.num_antennas)
        others = sum(tau[u] * abs(vector.conj() @ h[j][u]) ** 2 for u in users if u != (j, k))
        result[j, k] = (
            tau[j, k] * abs(vector.conj() @ h[j, j, k]) ** 2 / (others + (vector.conj() @ rest @ vector).real)
        )
    return result


def theorem1(R, rho):
    M, delta = R.shape[-1], np.full(len(R), 1 / rho)
    for _ in range(3000):
        T = inv(sum(R_b / (1 + d) for R_b, d in zip(R, delta, strict=True)) / M + rho * np.eye(M))
        delta = np.array([np.trace(R_b @ T).real / M for R_b in R])
    return T, delta


def theorem2(R, T, delta, theta):
    M, B = R.shape[-1], len(R)
    J = [[np.trace(R[b] @ T @ R[l] @ T).real / M / (M * (1 + delta[l]) ** 2) for l in range(B)] for b in range(B)]
    slope = inv(np.eye(B) - J) @ [np.trace(R_b @ T @ theta @ T).real / M for R_b in R]
    return T @ theta @ T + T @ sum(R[b] * slope[b] / (1 + delta[b]) ** 2 for b in range(B)) @ T / M, slope


def theorem3(net, p, tau):
    """The SINR of equation (31), with γ_jb read as λ_jb."""
    d, pilots, B, M, noise = net.gains.numpy(), net.pilots.numpy(), net.num_pilots, net.num_antennas, net.noise_power
    users = list(product(range(net.num_cells), range(net.users_per_cell)))
    result = np.zeros(tau.shape)
    for j in range(net.num_cells):
        alpha = [1 / (B * (p * d[j])[pilots == b].sum() + noise) for b in range(B)]
        Phi = [a * B * np.eye(M) for a in alpha]
        gamma = [(tau * p * d[j] ** 2)[pilots == b].sum() for b in range(B)]
        varphi = sum(tau[u] * d[j][u] * (1 - p[u] * d[j][u] * alpha[pilots[u]] * B) for u in users)
        R = np.array([gamma[b] * Phi[b] for b in range(B)])
        T, delta = theorem1(R, (noise + varphi) / M)
        for k, b in enumerate(pilots[j]):
            T1, T2 = (theorem2(R, T, delta, theta)[0] for theta in (Phi[b], np.eye(M)))
            delta_jk = np.trace(Phi[b] @ T) / M
            below = noise / M * np.trace(Phi[b] @ T2) / M
            for u in users:
                c = pilots[u]
                if c != b:
                    t, t1 = np.trace(Phi[c] @ T) / M, np.trace(Phi[c] @ T1) / M
                    mu = (
                        np.trace(T1) / M
                        - p[u] * d[j][u] * gamma[c] * t1 * t * (2 + gamma[c] * t) / (1 + gamma[c] * t) ** 2
                    )
                    below += tau[u] * d[j][u] * mu / M
                elif u != (j, k):
                    below += delta_jk**2 * tau[u] * p[u] * d[j][u] ** 2
            result[j, k] = tau[j, k] * p[j, k] * d[j, j, k] ** 2 * delta_jk**2 / below
    return result
