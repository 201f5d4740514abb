"""Learns an index's model from a sample: its SAX breakpoints, and the basis of its sketches.

A *sketch* is a series' leading principal components, at a byte each, in *stages* of 16. A series
of 256 float32 samples, 1,024 bytes, usually has a sketch of four stages, 64 bytes. The distance
between two sketches, less their rounding errors, is a lower bound on that between their series.
"""

from __future__ import annotations

import struct

import numpy as np

from dumpydb.common.control import Control
from dumpydb.common.model import Array, Ragged
from dumpydb.index.blas import one_blas_thread
from dumpydb.index.options import IndexOptions
from dumpydb.index.symbols import breakpoints
from dumpydb.kernels.entries import EntrySource
from dumpydb.kernels.functions import normalize, paa
from dumpydb.kernels.summaries import MAX_SEGMENTS, MAX_STAGES, STAGE, SYMBOLS, Model
from dumpydb.storage.blobs import DamagedBlobError

_SAMPLE_ROWS = 8192
_SAMPLE_VALUES = 2**22
_LONGEST_COARSE = 512  # keeps the covariance matrix and the basis small for long series
_CLAMPED_SHARE = 0.0005  # on each side; clamping the rare outlier buys everything else finer codes
_USUAL_STAGES = 4
_ENERGY_LEFT_OUT = 0.05
_PATTERN_STAGES = 2  # with two windows an entry, that keeps an index under 32 bytes a window
_HEADER = struct.Struct("<IIIId")


def sample_of(entries: Array, length: int, most: int = _SAMPLE_ROWS, seed: int = 0) -> Array:
    """Returns a seeded random sample of up to `most` entries, in their order.

    It is smaller if the entries, of `length` samples each, would take too much memory.
    """
    size = min(len(entries), most, max(_SAMPLE_VALUES // length, 2))
    return entries[np.sort(np.random.default_rng(seed).choice(len(entries), size, replace=False))]


@one_blas_thread()
def train(
    control: Control, source: EntrySource, entries: Array, options: IndexOptions, normalized: bool
) -> Model:
    """Returns a model fitted to a sample of `entries`: SAX breakpoints and a sketch's basis.

    The breakpoints are Gaussian for `normalized` series, and otherwise the sample's quantiles.
    """
    length = source.samples
    sample = source.read(control, sample_of(entries, length))
    series = Ragged.view(sample if len(sample) else np.zeros((1, length)))

    edges = np.full((options.segments, SYMBOLS + 1), np.inf)
    edges[:, 0] = -np.inf
    shares = np.arange(1, 2**options.bits) / 2**options.bits
    edges[:, 1 : 2**options.bits] = (
        breakpoints(options.bits)
        if normalized
        else np.sort(np.quantile(paa(series, options.segments), shares, axis=0), axis=0).T
    )

    coarse_length = min(length, _LONGEST_COARSE)
    coarse = paa(series, coarse_length)
    mean = coarse.mean(axis=0)
    centred = (coarse - mean) * np.sqrt(
        np.diff(np.arange(coarse_length + 1) * length // coarse_length)
    )
    spread = float(np.sqrt(np.mean(centred**2)))
    unit = 1 / spread if spread > 1e-150 else 1.0
    centred *= unit

    energies, components = np.linalg.eigh(centred.T @ centred)
    dimensions = _stages(energies[::-1], options, source.records.blocking.channels) * STAGE
    basis = np.zeros((coarse_length, dimensions), np.float32)
    basis[:, :coarse_length] = components[:, ::-1][:, :dimensions]
    low, high = np.quantile(centred @ basis, [_CLAMPED_SHARE, 1 - _CLAMPED_SHARE], axis=0)
    steps = (high - low).reshape(-1, STAGE).max(axis=1) / 255
    steps = np.maximum(steps, max(steps.max() / 64, 1e-6)).astype(np.float32)
    origin = ((low + high) / 2 - 127.5 * steps.repeat(STAGE)).astype(np.float32)
    return Model(2**options.bits, unit, edges, mean, basis, origin, steps)


def _stages(energies: Array, options: IndexOptions, channels: int) -> int:
    """Returns how many stages a sketch gets, given the components' energies, largest first.

    Noisy series get more, since what a sketch misses must be settled on the raw series.
    """
    stages = (
        _PATTERN_STAGES if options.pattern_length else min(_USUAL_STAGES * channels, MAX_STAGES)
    )
    while (
        not options.pattern_length
        and stages < MAX_STAGES
        and energies[stages * STAGE :].sum() > _ENERGY_LEFT_OUT * energies.sum()
    ):
        stages += 1
    return min(stages, -(-len(energies) // STAGE))


@one_blas_thread()
def looseness(control: Control, source: EntrySource, entries: Array, model: Model) -> float:
    """Returns the share by which the sketches' bound falls short of near neighbours' distance.

    It is measured on a sample of `entries`. 0 is a perfect bound, and 1 a useless one.
    """
    sample = sample_of(entries, source.samples, most=512, seed=1)
    if len(sample) < 2:
        return 0.0
    series = source.read(control, sample)
    series -= series.mean(axis=0)
    products = series @ series.T
    squares = products.diagonal()[:, None] + products.diagonal() - 2 * products
    np.fill_diagonal(squares, np.inf)
    nearest = squares.argmin(axis=1)
    distances = np.linalg.norm(series - series[nearest], axis=1) * model.unit
    summaries = source.summaries(control, model, sample)
    points = summaries["codes"] * model.steps.repeat(STAGE)
    errors = (summaries["error"].astype(np.uint32) << 16).view(np.float32)
    are_distinct = distances > 0
    if not are_distinct.any():
        return 0.0
    # Boxes see only the first stage, and entries all of them.
    bounds = [
        np.maximum(np.linalg.norm((points - points[nearest])[:, :used], axis=1) - errors, 0)
        for used in (STAGE, points.shape[1])
    ]
    return float(1 - np.mean([bound[are_distinct] / distances[are_distinct] for bound in bounds]))


def share_missed(model: Model, series: Array, normalized: bool) -> float:
    """Returns the share of the series' energy, around the model's mean, that sketches miss."""
    count, length = len(series), series.shape[-1]
    values = Ragged.view(series.reshape(-1, length).astype(np.float64))
    entries = (normalize(values)[0] if normalized else values).values.reshape(count, -1)
    coarse = len(model.mean)
    sizes = np.diff(np.arange(coarse + 1) * entries.shape[1] // coarse)
    centred = entries - model.mean.repeat(sizes)
    means = paa(Ragged.view(centred), coarse) * np.sqrt(sizes)
    # Not through BLAS, which would wake its threads.
    projected = np.einsum("ij,jk", means.astype(np.float32) * np.float32(model.unit), model.basis)
    energy = float((centred**2).sum()) * model.unit**2
    return 1 - float((projected**2).sum()) / energy if energy else 0.0


def encode_model(model: Model) -> bytes:
    """Returns a model as the bytes of its blob."""
    sizes = model.segments, model.symbols, len(model.mean), len(model.steps)
    arrays = model.edges, model.mean, model.basis, model.origin, model.steps
    return b"".join([_HEADER.pack(*sizes, model.unit), *(array.tobytes() for array in arrays)])


def decode_model(payload: memoryview) -> Model:
    """Returns the model in a blob, or raises DamagedBlobError."""
    data = bytes(payload)
    segments, symbols, coarse, stages, unit = _HEADER.unpack_from(data.ljust(_HEADER.size))
    if 0 < segments <= MAX_SEGMENTS and 1 < symbols <= SYMBOLS and 0 < stages <= MAX_STAGES:
        dimensions = stages * STAGE
        layout = np.dtype(
            [
                ("edges", "<f8", (segments, SYMBOLS + 1)),
                ("mean", "<f8", (min(coarse, _LONGEST_COARSE),)),
                ("basis", "<f4", (min(coarse, _LONGEST_COARSE), dimensions)),
                ("origin", "<f4", (dimensions,)),
                ("steps", "<f4", (stages,)),
            ]
        )
        if coarse > 0 and len(data) == _HEADER.size + layout.itemsize:
            arrays = np.frombuffer(data, layout, 1, _HEADER.size)[0]
            return Model(symbols, unit, *(arrays[name].copy() for name in layout.names or ()))
    raise DamagedBlobError("the model of an index cannot be read")
