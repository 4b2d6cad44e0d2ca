"""The detector error model of a noise model at given probabilities."""

from functools import cached_property

import numpy as np

from stim_insitu._base.arrays import Bools, Floats, Ints, find, sum_by
from stim_insitu._model.exclusive import probability_of, weight_of
from stim_insitu._model.model import Model
from stim_insitu._model.read.dem_text import target_texts
from stim_insitu._model.write.decomposition import decomposed_lines


class DemWriter:
    """Works out a model's lines once, and then writes them at any probabilities.

    A DEM that was given keeps its lines. A circuit's lines are those that Stim decomposes its
    prior into, and a symptom that stands on several shares its weight as the prior does.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self.lines = model.lines or decomposed_lines(model)
        known = model.symptoms.hashes()
        self.symptom: Ints = find(known, self.lines.symptoms.hashes())
        self._symptom_of_piece = find(known, self.lines.pieces.odd().hashes())
        stated = weight_of(self.lines.probabilities) + 1e-300
        self._share = stated / sum_by(self.symptom + 1, stated, len(known) + 1)[self.symptom + 1]
        self._declarations = "".join(f"{line}\n" for line in self.lines.declarations)

    def text(self, probabilities: Floats) -> str:
        """The DEM as text at full precision."""
        model, lines = self._model, self.lines
        if model.lines is not None:
            chances = np.zeros(len(lines.texts))
            chances[model.faults.channel] = probabilities
            heads = [f"error[{tag}]" if tag else "error" for tag in lines.tags]
            texts, rows = lines.texts, np.arange(len(chances))
        else:
            chances, own = self.circuit_lines(
                model.symptom_weights(probabilities), model.inverted_symptoms(probabilities)
            )
            texts = lines.texts + target_texts(model.symptoms.take(own), model.num_detectors)
            heads, rows = ["error"] * len(texts), np.flatnonzero(chances > 0)
        values = chances.tolist()
        body = "".join([f"{heads[i]}({values[i]!r}) {texts[i]}\n" for i in rows.tolist()])
        return body + self._declarations + self._sizes()

    def _sizes(self) -> str:
        """Declares the last detector and observable, in case no line that is left names them."""
        last = [
            ("detector", f"D{self._model.num_detectors - 1}"),
            ("logical_observable", f"L{self._model.num_observables - 1}"),
        ]
        return "".join(
            f"{name} {target}\n"
            for name, target in last
            if "-" not in target and f" {target}\n" not in self._declarations
        )

    def circuit_lines(self, weights: Floats, inverted: Bools) -> tuple[Floats, Ints]:
        """The probabilities of a circuit's lines, given each symptom's weight and inversion.

        After those of `lines` come those of the symptoms that need a line of their own, which are
        returned too.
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
        own = np.flatnonzero(whole[:-1])

        chances = probability_of(
            np.where(whole[self.symptom], 0, padded[self.symptom]) * self._share
        )
        rest = probability_of(weights[own])
        return np.append(chances, np.where(inverted[own], 1 - np.maximum(rest, 0), rest)), own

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
