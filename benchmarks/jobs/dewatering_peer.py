#!/usr/bin/python3
"""Dewatering in SciPy, as a skilled outsider would write it. It prints the least cost.

    dewatering_peer.py REFINEMENTS SAMPLES SEED

Fields come from scrambled Sobol points on the eigenvectors of the kriged covariance. Each gets a
banded Cholesky factor and its response matrix, and SLSQP holds a smoothed quantile.
"""
from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

import meshio
import numpy as np
from scipy import optimize, sparse, special
from scipy.linalg import eigh, lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.spatial.distance import cdist
from scipy.stats import qmc

FILES = Path(__file__).resolve().parents[2] / "examples/problems"
LIMIT, PROBABILITY, RECHARGE = 27, 0.95, 5e-4
LEADING, BLOCK = 64, 256


def table(name: str, columns: range) -> Any:
    return np.loadtxt(FILES / f"dewatering_{name}.csv", delimiter=",", skiprows=1, usecols=columns)


def refined(points: Any, cells: Any, sides: dict[str, Any]) -> tuple[Any, Any, dict[str, Any]]:
    pairs = np.sort(cells[:, [[0, 1], [1, 2], [2, 0]]], axis=2) @ [len(points), 1]
    edges, numbers = np.unique(pairs, return_inverse=True)
    six = np.c_[cells, len(points) + numbers.reshape(-1, 3)]
    halves = {}
    for name, lines in sides.items():
        middle = len(points) + np.searchsorted(edges, np.sort(lines, axis=1) @ [len(points), 1])
        halves[name] = np.r_[np.c_[lines[:, 0], middle], np.c_[middle, lines[:, 1]]]
    middles = (points[edges // len(points)] + points[edges % len(points)]) / 2
    children = six[:, [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]].reshape(-1, 3)
    return np.r_[points, middles], children, halves


def kriged(points: Any) -> tuple[Any, Any]:
    """The mean, and a root of the covariance with its largest columns first."""
    def covariance(a: Any, b: Any) -> Any:
        r = np.maximum(cdist(a, b) * np.sqrt(2) / 300, 1e-12)
        return 0.5 * r * special.k1(r)

    holes = table("boreholes", range(1, 5))
    across = covariance(points, holes[:, :2])
    gain = across @ np.linalg.inv(covariance(holes[:, :2], holes[:, :2])
                                  + np.diag(holes[:, 3] ** 2))
    values, vectors = eigh(covariance(points, points) - gain @ across.T, driver="evd")
    root = (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1].astype(np.float32)
    return np.log(250) + gain @ (holes[:, 2] - np.log(250)), root


def responses(refinements: int, samples: int, seed: int) -> Any:
    """For each sample and point: the head without pumping, and each well's effect on it."""
    mesh = meshio.read(FILES / "dewatering.msh", "gmsh")
    points, cells = mesh.points[:, :2], mesh.cells_dict["triangle"]
    sides = {name: mesh.cells_dict["line"][mesh.cell_sets_dict[name]["line"].astype(int)]
             for name in ("hillside", "river")}
    for _ in range(refinements):
        points, cells, sides = refined(points, cells, sides)
    count = len(points)
    corners = np.concatenate([points[cells], np.ones((len(cells), 3, 1))], axis=2)
    hats, areas = np.linalg.inv(corners), abs(np.linalg.det(corners)) / 2
    local = np.einsum("c,cka,ckb->cab", areas, hats[:, :2], hats[:, :2]).ravel()
    rows, columns = np.repeat(cells, 3, axis=1).ravel(), np.tile(cells, 3).ravel()
    owners = np.repeat(np.arange(len(cells)), 9)

    given = np.zeros(count)
    given[sides["hillside"]] = 34
    given[sides["river"]] = 30 + points[sides["river"], 1] / 2000
    free = np.flatnonzero(given == 0)
    links = sparse.csr_matrix((np.ones(len(rows)), (rows, columns)))[free][:, free]
    free = free[reverse_cuthill_mckee(links, True)]
    place = np.full(count, -1)
    place[free] = range(len(free))
    below = (place[columns] >= 0) & (place[rows] >= place[columns])
    offsets = (place[rows] - place[columns])[below]
    band = offsets.max() + 1
    seats, numbers = np.unique(place[columns][below] * band + offsets, return_inverse=True)
    to_band = sparse.csr_matrix((local[below], (numbers, owners[below])))
    to_load = sparse.csr_matrix((-local * given[columns], (rows, owners)))[free]
    to_cells = sparse.csr_matrix((np.full(cells.size, 1 / 3), (owners[::3], cells.ravel())))

    def at(places: Any) -> Any:
        shares = np.einsum("pk,cka->pca", np.c_[places, np.ones(len(places))], hats)
        inside, each = shares.min(axis=2).argmax(axis=1), np.arange(len(places))
        found = np.zeros((len(places), count))
        found[each[:, None], cells[inside]] = shares[each, inside]
        return found[:, free]

    loads = np.asfortranarray(np.c_[np.zeros(len(free)), -at(table("wells", range(1, 3))).T])
    rain = RECHARGE * (to_cells.T @ areas)[free]
    reader = sparse.csr_matrix(at(table("points", range(2))))
    mean, root = kriged(points)
    sobol, random = qmc.Sobol(LEADING, seed=seed), np.random.default_rng(seed)
    matrix, heads = np.zeros(len(free) * band), []
    for _ in range(samples // BLOCK):
        noise = random.standard_normal((count, BLOCK), dtype=np.float32)
        noise[:LEADING] = special.ndtri(sobol.random(BLOCK)).T
        conductivities = np.exp(to_cells @ (mean[:, None] + root @ noise))
        for entries, load in zip((to_band @ conductivities).T, (to_load @ conductivities).T):
            matrix[seats], loads[:, 0] = entries, rain + load
            heads.append(reader @ lapack.dpbsv(matrix.reshape(-1, band).T, loads, lower=1)[1])
    return np.array(heads)


def least_cost(heads: Any) -> float:
    ranks = (np.arange(len(heads)) + 0.5) / len(heads)
    kernel = np.maximum(1 - ((ranks - PROBABILITY) / 0.01) ** 2, 0)
    weights = kernel[kernel > 0] / kernel.sum()

    def room(rates: Any) -> tuple[float, Any]:
        levels = heads @ np.r_[1, 1000 * rates]
        near = np.argsort(levels.max(axis=1))[kernel > 0]
        worst = levels[near].argmax(axis=1)
        return LIMIT - weights @ levels[near, worst], -1000 * weights @ heads[near, worst, 1:]

    wells = np.genfromtxt(FILES / "dewatering_wells.csv", delimiter=",", skip_header=1)
    most, prices = wells[:, 3] / 1000, np.nan_to_num(wells[:, 4], nan=1)
    found = optimize.minimize(
        prices.dot, most / 4, jac=lambda z: prices.copy(), method="SLSQP",
        bounds=[(0, top) for top in most],
        constraints={"type": "ineq", "fun": lambda z: room(z)[0], "jac": lambda z: room(z)[1]},
        options={"ftol": 1e-4, "maxiter": 60})
    return float(1000 * found.fun)


if __name__ == "__main__":
    print(least_cost(responses(*map(int, sys.argv[1:4]))))
