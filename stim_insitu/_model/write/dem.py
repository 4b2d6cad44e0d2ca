"""The detector error model of a noise model at given probabilities."""

from functools import cached_property

import numpy as np

from stim_insitu._base.arrays import Bools, Floats, Ints, Ragged, find, sum_by
from stim_insitu._model.exclusive import probability_of, weight_of
from stim_insitu._model.model import Model
from stim_insitu._model.read.dem_text import target_texts
from stim_insitu._model.write.decomposition import decomposed_lines
from stim_insitu._model.write.edges import ParallelEdges, without_bare_pieces
from stim_insitu._model.write.tags import ErrorTags, head_of


def sizes_text(declarations: list[str], num_detectors: int, num_observables: int) -> list[str]:
    """Lines that declare the last detector and observable, in case no other line names them."""
    last = [
        ("detector", f"D{num_detectors - 1}"),
        ("logical_observable", f"L{num_observables - 1}"),
    ]
    declared = "\n".join([*declarations, ""])
    return [
        f"{name} {target}"
        for name, target in last
        if "-" not in target and f" {target}\n" not in declared
    ]


class DemWriter:
    """Works out a model's lines once, and then writes them at any probabilities.

    A DEM that was given keeps its lines. A circuit's lines are those that Stim decomposes its
    prior into, and a symptom that stands on several shares its weight as the prior does. Either
    way the lines are made safe for matching decoders: see `edges.py`.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self.lines = without_bare_pieces(
            model.lines or decomposed_lines(model), model.num_detectors
        )
        known = model.symptoms.hashes()
        symptoms, pieces, self._gauge_text = self.lines.symptoms, self.lines.pieces.odd(), ""
        if model.gauges is not None:
            symptoms, pieces = model.gauges.reduced(symptoms), model.gauges.reduced(pieces)
            tosses = np.flatnonzero(
                (symptoms.sizes == 0) & np.isclose(self.lines.probabilities, 0.5)
            )
            texts = [self.lines.texts[row] for row in tosses] or model.gauges.texts
            self._gauge_text = "".join(f"error(0.5) {text}\n" for text in texts)
        self.symptom: Ints = find(known, symptoms.hashes())
        self._symptom_of_piece = find(known, pieces.hashes())
        stated = weight_of(self.lines.probabilities) + 1e-300
        self._share = stated / sum_by(self.symptom + 1, stated, len(known) + 1)[self.symptom + 1]

    def text(self, probabilities: Floats) -> str:
        """The DEM as text at full precision."""
        model, lines = self._model, self.lines
        if model.lines is not None:
            chances = np.zeros(len(lines.texts))
            chances[model.faults.channel] = probabilities
            body, rows = "", np.arange(len(chances))
            if self._matchable:
                body, rows = self._parallel_edges.arranged(chances, rows)
            heads, values = [head_of(tag) for tag in lines.tags], chances.tolist()
            body += "".join(
                [f"{heads[i]}({values[i]!r}) {lines.texts[i]}\n" for i in rows.tolist()]
            )
        else:
            chances = self.circuit_lines(
                model.symptom_weights(probabilities), model.inverted_symptoms(probabilities)
            )
            body = self.circuit_text(chances, chances > 0, self.tags.shares(probabilities))
            body = self._gauge_text + body
        sizes = sizes_text(lines.declarations, model.num_detectors, model.num_observables)
        return body + "".join(f"{line}\n" for line in [*lines.declarations, *sizes])

    @cached_property
    def tags(self) -> ErrorTags:
        return ErrorTags(self._model)

    @cached_property
    def symptom_of_line(self) -> Ints:
        """For each line that `circuit_lines` gives a probability."""
        return np.append(self.symptom, np.arange(len(self._model.symptoms)))

    @cached_property
    def _parallel_edges(self) -> ParallelEdges:
        model, lines = self._model, self.lines
        pieces, line = lines.pieces, lines.line_pieces.rows
        if model.lines is None:
            pieces = Ragged.concatenate([pieces, model.symptoms])
            line = np.append(line, len(lines.texts) + np.arange(len(model.symptoms)))
        return ParallelEdges(pieces, line, model.num_detectors)

    def circuit_text(self, chances: Floats, wanted: Bools, shares: Floats) -> str:
        """Some of a circuit's lines, given the probabilities of all and the `tags.shares`."""
        model, known = self._model, self.lines.texts
        naming, rows = self._parallel_edges.arranged(chances, np.flatnonzero(wanted))
        own = model.symptoms.take(rows[rows >= len(known)] - len(known))
        added = iter(target_texts(own, model.num_detectors))
        texts = [known[row] if row < len(known) else next(added) for row in rows.tolist()]
        return naming + self.tags.text(self.symptom_of_line[rows], chances[rows], texts, shares)

    def circuit_lines(self, weights: Floats, inverted: Bools) -> Floats:
        """The probabilities of a circuit's lines, given each symptom's weight and inversion.

        After those of `lines` comes one for each symptom, which is zero unless it needs a line of
        its own.
        """
        model, lines = self._model, self.lines
        flips_something = model.symptoms.sizes > 0
        weights, inverted = np.where(flips_something, weights, 0), inverted & flips_something
        padded = np.append(weights, 0.0)
        detectors = np.append(model.classes.sizes, 0)[model.class_of_symptom]

        # Stim splits an edge whenever both of its ends are faults too. If the edge is the likeliest
        # of the three, that would hide it from a matching decoder.
        piece = padded[self._symptom_of_piece]
        likeliest = np.maximum.reduceat(piece, lines.line_pieces.starts[:-1]) if len(piece) else 0
        whole = np.zeros(len(padded), bool)
        whole[self.symptom[self._split_edges & (padded[self.symptom] > likeliest)]] = True
        # Stim's first-order DEM lacks the products of exclusive faults. Those of positive weight
        # are of third order, and are left out only where they would stop a matching decoder.
        absent = np.bincount(self.symptom + 1, minlength=len(padded))[1:] == 0
        whole[:-1] |= (absent & ((detectors <= 2) | (not self._matchable))) | inverted

        chances = probability_of(
            np.where(whole[self.symptom], 0, padded[self.symptom]) * self._share
        )
        rest = np.maximum(probability_of(weights), 0) * whole[:-1]
        return np.append(chances, np.where(inverted, 1 - rest, rest))

    @cached_property
    def _split_edges(self) -> Bools:
        """The lines that state an edge of one matching graph in several pieces."""
        model = self._model
        detectors = np.append(model.classes.sizes, 0)[model.class_of_symptom]
        split = (self.lines.line_pieces.sizes > 1) & (np.append(detectors, 0)[self.symptom] == 2)
        if split.any():
            split[split] = ~self._joins_graphs(self.symptom[split])
        return np.asarray(split)

    @cached_property
    def _matchable(self) -> bool:
        pieces = self.lines.pieces
        sizes = pieces.where(pieces.values < self._model.num_detectors).sizes
        return bool(sizes.max(initial=0) <= 2)

    def _joins_graphs(self, symptoms: Ints) -> Bools:
        """Whether each pair of detectors lies in two separate matching graphs.

        A Y error at a corner does. As one edge it would open a path between the X and Z graphs.
        """
        from scipy.sparse import coo_array, csgraph

        size = self._model.num_detectors
        pieces = self.lines.pieces.where(self.lines.pieces.values < size)
        a, b = pieces.take(np.flatnonzero(pieces.sizes == 2)).values.reshape(-1, 2).T
        edges = coo_array((np.ones(len(a)), (a, b)), (size, size))
        graph = csgraph.connected_components(edges, directed=False)[1]
        pairs = self._model.classes.take(self._model.class_of_symptom[symptoms])
        ends = graph[pairs.values.reshape(-1, 2)]
        return np.asarray((ends[:, 0] != ends[:, 1]) & (np.bincount(graph)[ends] > 1).all(axis=1))
