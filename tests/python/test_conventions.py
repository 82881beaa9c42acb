"""The conversions of docs/fields.md, against the correlations that GSTools and pyEMU define."""

import numpy as np
import pytest

import mlsgd

special = pytest.importorskip("scipy.special")
Rotation = pytest.importorskip("scipy.spatial.transform").Rotation
pytestmark = pytest.mark.filterwarnings("ignore::mlsgd.ResultWarning")


def correlations(dimension, **field):
    """Nodes, and their correlation with the origin: what a measurement there adds to a field."""
    def drawn(value):
        measured = {"variance": 1, "measurements": [{"at": [0] * dimension, "value": value}]}
        domain = {"box": [[-1, 1]] * dimension, "cells": 4, "refinements": 0}
        return mlsgd.sample({"domain": domain, "field": field | measured, "target": 0}, 2)

    high, low = drawn(1), drawn(0)
    return high.mesh().points, (high.fields[0] - low.fields[0]).ravel()


def matern(distance, nu):
    scaled = np.sqrt(nu) * np.maximum(distance, 1e-9)
    return 2**(1 - nu) / special.gamma(nu) * scaled**nu * special.kv(nu, scaled)


def turn(first, second, radians):
    """The matrix that takes the first axis towards the second."""
    matrix = np.eye(3)
    matrix[[first, second], [first, second]] = np.cos(radians)
    matrix[second, first], matrix[first, second] = np.sin(radians), -np.sin(radians)
    return matrix


@pytest.mark.parametrize("angles", [[0.6], [0.6, -0.9, 0.4], [np.pi / 2, np.pi / 4, 0]])
@pytest.mark.parametrize("correlation, smoothness, factor", [
    (lambda h: matern(h, 1.5), 1.5, np.sqrt(2)), (lambda h: np.exp(-h), 0.5, 1),
    (lambda h: np.exp(-np.pi / 4 * h**2), 100, np.sqrt(2 / np.pi))])
def test_gstools(angles, correlation, smoothness, factor):
    dimension = 2 if len(angles) == 1 else 3
    lengths = np.array([1.2, 0.5, 0.8])
    ours = (np.degrees(angles) if dimension == 2
            else Rotation.from_euler("zyx", angles).as_euler("ZYX", degrees=True))
    points, found = correlations(dimension, smoothness=smoothness, angle=ours,
                                 correlation_length=factor * lengths[:dimension])
    yaw, pitch, roll = [*angles, 0, 0][:3]
    main_axes = turn(1, 2, roll) @ turn(2, 0, pitch) @ turn(0, 1, yaw)
    right = correlation(np.linalg.norm(points @ main_axes / lengths, axis=1))
    assert found == pytest.approx(right, abs=3e-3 if smoothness == 100 else 1e-3)


@pytest.mark.parametrize("correlation, smoothness, factor", [
    (lambda h: np.exp(-h), 0.5, 1), (lambda h: np.exp(-h**2), 100, np.sqrt(0.5))])
def test_pyemu(correlation, smoothness, factor):
    a, anisotropy, bearing = 1.2, 3, 25
    points, found = correlations(2, smoothness=smoothness, angle=90 - bearing,
                                 correlation_length=[factor * a, factor * a / anisotropy])
    east, north = np.sin(np.radians(bearing)), np.cos(np.radians(bearing))
    along, across = points @ [east, north, 0], points @ [-north, east, 0]
    assert found == pytest.approx(correlation(np.hypot(along, anisotropy * across) / a), abs=3e-3)
