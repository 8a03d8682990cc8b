"""One scan of a track-oriented Poisson multi-Bernoulli filter (Williams, 2015).

Each slot holds a Bernoulli: a probability that its object exists, and a belief about its state.
Objects that have not been detected yet are a Poisson process, spread evenly over the region.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmbf import kernels
from torchmbf import linalg as la
from torchmbf.execution.context import Context
from torchmbf.execution.engine import Engine
from torchmbf.execution.history import Report
from torchmbf.filters.base import Filter
from torchmbf.filters.imm import IMM
from torchmbf.linalg import Entries
from torchmbf.messages.association import Association, Pairs, associate
from torchmbf.messages.covariance import Moments
from torchmbf.messages.gaussian import Gaussian
from torchmbf.models.model import Model
from torchmbf.models.values.parameters import Parameters
from torchmbf.tracking import gating, objects
from torchmbf.tracking.objects import Expected, as_runs, as_slots

# The log-odds of a pair against a miss and clutter, below which it counts as impossible.
_NEGLIGIBLE = math.log(1e-5)
# In nats, what it costs to start a second track for an object whose identity is given.
_SECOND_BIRTH = 30.0
# Stands for a probability of zero, where one is divided by or its logarithm is taken.
TINY = 1e-18
# A track is dropped below this share of the probability that it is born with, or this probability.
PRUNED_SHARE, _MOST_PRUNED = 0.2, 1e-3
# The logistic function of this many times x is within 0.01 of the normal distribution's at x.
_PROBIT = 1.7


class Capacity(NamedTuple):
    """The sizes that a step is built for.

    Attributes:
        slots: The tracks, `K`.
        width: The detections of a scan, `M`.
        candidates: The detections that are tried for each track, `G`; 0 for all.
        iterations: The Gauss-Newton steps that locate a new object.
    """

    slots: int
    width: int
    candidates: int
    iterations: int


class Slots(NamedTuple):
    """What is carried from scan to scan, with the axes `[B, K, ...]` unless others are given.

    Attributes:
        beliefs: Each mode's belief about the state.
        shares: The modes' probabilities.
        issued: How many labels have been given out, `[B, 1]`.
        undetected: The expected number of objects that were never detected, `[B, 1]`.
        association: That of the last scan, `[B, M]`. Being carried makes `M` a loop in a kernel.
    """

    beliefs: tuple[Moments, ...]
    shares: Tensor
    existence: Tensor
    visibility: Tensor
    labels: Tensor
    issued: Tensor
    undetected: Tensor
    association: Tensor


class Scan(NamedTuple):
    """The inputs of a step.

    Attributes:
        values: The detections `[B, M, P]`, followed by NaN.
        scores: Theirs, `[B, M]`.
        identities: Their true objects' numbers, or −1 for clutter, `[B, M]`. With these, a track is
            labelled by its object, and the likelihood is that of the true association.
        keys: What they are sorted by, `[B, M]`, if tracks have candidates.
        region: The least and the greatest of each measurement entry, `[B, 2, P]`.
        index: The scan's number, `[B]`.
        time: Its time, `[B, 1, 1]`.
        dt: The time since the last scan.
        last_control: The control of that scan, which has driven the move to this one, `[B, 1, U]`.
        control: That of this scan.
    """

    values: Tensor
    scores: Tensor | None
    identities: Tensor | None
    keys: Tensor | None
    region: Tensor
    index: Tensor  # type: ignore[assignment]
    time: Tensor
    dt: Tensor
    last_control: Tensor | None
    control: Tensor | None

    @property
    def move(self) -> tuple[Any, ...]:
        """The step that leads to it."""
        return (self.index - 1).clamp(min=0), self.time - self.dt, self.dt, self.last_control

    @property
    def now(self) -> tuple[Any, ...]:
        """Its own step."""
        return self.index, self.time, self.dt, self.control


class Factors(NamedTuple):
    """The logarithms of an association's factors, but for the densities of the pairs.

    Attributes:
        detected: That a slot's object exists and is detected, `[B, K]`.
        missed: That the slot gives no detection.
        scored: The density of each detection's score, if it is of a known object, `[B, M]`.
        unclaimed: The intensity of clutter and of new objects at each detection.
        labels: The slots' labels, which a detection's identity has to match if it has one.
    """

    detected: Tensor
    missed: Tensor
    scored: Tensor
    unclaimed: Tensor
    labels: Tensor


class Matching(NamedTuple):
    """An association with what it rests on.

    Attributes:
        whitened: For each mode, the pairs' whitened innovations, `[B·K, G, P]`.
        weights: For each mode, the probability of the pair and of that mode, `[B, K, G]`.
        needed: The most candidates that a track has, `[B]`.
    """

    association: Association
    pairs: Pairs
    whitened: list[Tensor]
    weights: list[Tensor]
    needed: Tensor


class Recursion(Parameters):
    """The part of `Tracker` that takes one scan. Its first methods say how a scene behaves."""

    filter: Filter
    sweeps: int
    slots: int | None
    max_detections: int
    min_score: float
    region: Tensor
    detection_probability: Tensor
    survival_probability: Tensor
    clutter_rate: Tensor
    birth_rate: Tensor
    initial_count: Tensor
    object_score: Tensor
    clutter_score: Tensor
    _engine: Engine

    @property
    def model(self) -> Model:
        """That of one object."""
        return self.filter.model

    def _measured(self, detections: Any) -> Any:
        """Detections as the model measures them, for a tensor or an array."""
        return detections

    def _faults(self, values: Any) -> dict[str, Any]:
        """For an array of those, the ones that cannot be, by what is wrong with them."""
        return {}

    def _margins(self, values: Any, low: Any, high: Any) -> Any:
        """How far inside the region each entry of measurements lies, for tensors or arrays."""
        offsets = values - (low + high) / 2
        margins = (high - low) / 2 - abs(offsets)
        for entry in self.model.observation_angles:
            span, turn = (high - low)[..., entry], offsets[..., entry]
            turn = turn - math.tau * (turn / math.tau).round()
            margins[..., entry] = span / 2 - abs(turn) + 1e6 * (span > math.tau - 1e-3)
        return margins

    def _size(self, values: Tensor) -> Tensor | None:
        """The unit of the model's noises for states or measurements, `[B·K, 1, 1]`, if any."""
        return None

    def _decoupled(self, cov: Tensor) -> Tensor:
        """A state's covariance, without the entries that the tracker neglects."""
        return cov

    def _turnover(self, visibility: Tensor, dt: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The probability of surviving `dt` `[B, 1]`, the births in it, and the new visibility."""
        survival = self.survival_probability.clamp(TINY, 1).log() * (dt / self.model.dt)
        return survival.exp(), self.birth_rate, torch.ones_like(visibility)

    def _log_densities(self, scan: Scan) -> tuple[Tensor, Tensor, Tensor]:
        """Of a known object's score, and of a new object's and clutter's whole detection."""
        place = -(scan.region[:, 1] - scan.region[:, 0]).log().sum(-1, keepdim=True)
        if scan.scores is None:
            return torch.zeros_like(place), place, place
        scored = log_power_law(scan.scores, self.object_score)
        return scored, place + scored, place + log_power_law(1 - scan.scores, self.clutter_score)

    def _least_existence(self) -> Tensor | float:
        """The probability below which a track is dropped."""
        new = self.detection_probability * self.birth_rate
        return (PRUNED_SHARE * new / (new + self.clutter_rate)).clamp(TINY, _MOST_PRUNED).detach()

    def _shared_motion(
        self, expected: Expected, factors: Factors, scan: Scan, capacity: Capacity, context: Context
    ) -> tuple[Gaussian | None, Tensor | int]:
        """A move that all objects have made together, if any, and the candidates that it needed."""
        return None, 0

    @property
    def _sorted_by(self) -> Entries:
        """The measurement entries by which a scan can be sorted."""
        return la.others(self.model.observation_angles, self.model.observation_size)

    @torch.no_grad()
    def _empty(self, runs: int, capacity: Capacity) -> Slots:
        """The slots before the first scan. An empty one holds a state that the model can take."""
        mean, count = objects.typical_state(self.model), len(objects.modes_of(self.filter))
        shape, whole = (runs, capacity.slots), {"dtype": torch.int64}
        cov = self.model.initial_cov.expand(*shape, -1, -1)
        return Slots(
            tuple(Moments(mean.repeat(*shape, 1), cov.clone()) for _ in range(count)),
            mean.new_full((*shape, count), 1 / count),
            mean.new_zeros(shape),
            mean.new_ones(shape),
            mean.new_full(shape, -1, **whole),  # type: ignore[arg-type]
            mean.new_zeros(runs, 1, **whole),  # type: ignore[call-overload]
            mean.new_zeros(runs, 1),
            mean.new_full((runs, capacity.width), -1, **whole),  # type: ignore[arg-type]
        )

    def _step(
        self, slots: Slots, inputs: tuple[Any, ...], capacity: Capacity, keep: tuple[str, ...]
    ) -> tuple[Slots, Report]:
        """Move on to a scan and take it in, as a pure function of tensors."""
        filter, like = self.filter, slots.existence
        scan, valid = _padded(Scan(*inputs))
        low, high = scan.region.split(1, 1)

        # The objects move, and some die or leave the region.
        beliefs = [self._as_gaussian(belief) for belief in slots.beliefs]
        context = objects.context_of(filter, like, scan.move, self._size(beliefs[0].mean))
        predicted, shares = objects.advance(filter, beliefs, slots.shares.flatten(0, 1), context)
        shares = shares.unflatten(0, like.shape)
        context = objects.context_of(filter, like, scan.now, self._size(predicted[0].mean))
        modes = [
            (m.filter, objects.own_context(filter, m, context)) for m in objects.modes_of(filter)
        ]
        expected = [objects.expect(f, x, c) for (f, c), x in zip(modes, predicted, strict=True)]
        margins = self._margins(as_slots(expected[0].mean, like), low, high)
        inside = (_PROBIT * margins / as_slots(la.root_std(expected[0].lower), like)).sigmoid()
        survival, births, visibility = self._turnover(slots.visibility, scan.dt[:, 0])
        prior = slots.existence * survival * torch.where(scan.dt[:, 0] > 0, inside.prod(-1), 1)
        undetected = torch.where(
            scan.index[:, None] == 0, self.initial_count, slots.undetected * survival
        )
        undetected = undetected + births

        # Tracks, clutter and new objects compete for the detections.
        chance = self.detection_probability.clamp(TINY, 1 - 1e-6)
        missed = (1 - prior) + prior * (1 - chance * visibility)
        scored, new, clutter = self._log_densities(scan)
        clutter = clutter + (self.clutter_rate + TINY).log()
        new = new + (chance * undetected + TINY).log()
        if scan.identities is None:
            unclaimed = torch.stack(torch.broadcast_tensors(new, clutter), -1).logsumexp(-1)
        else:
            held = torch.where(prior > 0, slots.labels, -2).to(like.dtype)
            is_tracked = (scan.identities[:, None] == held[..., None]).any(1)
            new = torch.where(is_tracked, new - _SECOND_BIRTH, new)
            unclaimed = torch.where(scan.identities < 0, clutter, new)
            new = torch.where(scan.identities < 0, -torch.inf, new)
        factors = Factors(
            torch.where(prior > 0, (prior * chance * visibility + TINY).log(), -torch.inf),
            missed.log(),
            torch.where(valid, scored, -torch.inf),
            torch.where(valid, unclaimed, 0),
            slots.labels,
        )
        shift, needed = self._shared_motion(expected[0], factors, scan, capacity, context)
        if shift is not None:
            predicted = [
                Gaussian(x.mean + shift.mean, la.block([[x.root, shift.root]])) for x in predicted
            ]
            expected = [objects.expect(f, x, c) for (f, c), x in zip(modes, predicted, strict=True)]
        match = self._match(expected, shares, factors, scan, capacity, context, self.sweeps)
        found = match.association

        # Each track becomes the one Bernoulli that has its mixture's moments.
        unseen = found.missed * prior / missed
        seen, lurking = found.paired.sum(2), unseen * (1 - chance * visibility)
        existence = (seen + lurking).clamp(TINY, 1)
        visibility = ((seen + unseen * visibility * (1 - chance)) / existence).clamp(max=1)
        masses = [lurking * shares[..., n] + w.sum(2) + TINY for n, w in enumerate(match.weights)]
        updated = [
            objects.update(f, x, e, whitened, (w / mass[..., None]).flatten(0, 1), c)
            for (f, c), x, e, whitened, w, mass in zip(
                modes, predicted, expected, match.whitened, match.weights, masses, strict=True
            )
        ]
        shares = torch.stack([mass / sum(masses) for mass in masses], -1) if masses[1:] else shares
        source, certainty = _likeliest(found.paired, match.pairs)

        # Unclaimed detections start tracks, in the slots of those that are dropped.
        least = self._least_existence()
        newborn = torch.where(valid, found.unclaimed * (new - unclaimed).exp(), 0)
        kept, born = kernels.decision(existence > least), kernels.decision(newborn > least)
        ranks, births_so_far = (~kept).long().cumsum(1), born.long().cumsum(1)
        origin = torch.searchsorted(births_so_far, ranks).clamp(max=capacity.width - 1)
        taken = ~kept & (ranks <= births_so_far[:, -1:])
        first = torch.stack([x.gather(1, origin) for x in scan.values.unbind(-1)], -1)
        first = as_runs(torch.where(taken[..., None], first, _placeholder(scan.region)))
        context = objects.context_of(filter, like, scan.now, self._size(first))
        fresh, located = objects.locate(self.model, first, capacity.iterations, context)
        located = as_slots(located, like)
        started = torch.where(taken & located, newborn.gather(1, origin), 0)

        def merged(old: Any, young: Any) -> Tensor:
            return torch.where(kept.view(*like.shape, *[1] * (old.dim() - 2)), old, young)

        updated = [
            Moments(
                *(
                    merged(as_slots(a, like), as_slots(b, like))
                    for a, b in zip(x, fresh, strict=True)
                )
            )
            for x in updated
        ]
        updated = [Moments(mean, objects.symmetric(self._decoupled(cov))) for mean, cov in updated]
        shares = merged(shares, filter.initial if isinstance(filter, IMM) else 1)
        source, certainty = merged(source, origin), merged(certainty / existence, 1)
        existence, visibility = merged(existence, started), merged(visibility, 1)

        confirmed = kernels.decision((existence > 0.5) & (merged(slots.labels, -1) < 0))
        numbers = slots.issued + confirmed.long().cumsum(1)
        labels = torch.where(confirmed, numbers - 1, merged(slots.labels, -1))
        if scan.identities is not None:
            labels = merged(slots.labels, scan.identities.gather(1, origin).long())
        association = claims(labels, source, certainty * existence, capacity.width)
        carried = Slots(
            tuple(updated),
            shares,
            existence,
            visibility,
            labels,
            numbers[:, -1:],
            undetected * (1 - chance),
            association,
        )
        needs = [
            capacity.slots - ranks[:, -1] + births_so_far[:, -1],
            match.needed.clamp(min=needed),
            (taken & ~located).sum(1),
        ]
        total = found.log_likelihood - self.clutter_rate - chance * undetected[:, 0]
        report = {"log_likelihood": total, "needs": torch.stack(needs, -1)}
        if "tracks" in keep:
            report |= self._describe(carried, keep)
        if "record" in keep:
            report |= {"kept": kept, "prior": prior, "shares": shares}
            report |= {"source": source, "certainty": certainty}
            if shift is not None:
                report["shift"] = as_slots(shift.mean, like)[:, 0]
        return carried, report

    def _as_gaussian(self, belief: Moments) -> Gaussian:
        mean, cov = (la.arrange(as_runs(x)) for x in (belief.mean, self._decoupled(belief.cov)))
        return Moments(mean, cov).factorised()

    def _describe(self, slots: Slots, keep: tuple[str, ...]) -> Report:
        modes = [Moments(as_runs(mean), as_runs(cov)) for mean, cov in slots.beliefs]
        mean, cov = objects.merged(self.model, modes, slots.shares.flatten(0, 1))
        report = {
            name: getattr(slots, name)
            for name in ("existence", "visibility", "labels", "association")
        }
        report["mean"] = as_slots(mean, slots.existence)
        return report | ({"cov": as_slots(cov, slots.existence)} if "cov" in keep else {})

    def _match(
        self,
        expected: list[Expected],
        shares: Tensor | None,
        factors: Factors,
        scan: Scan,
        capacity: Capacity,
        context: Context,
        sweeps: int,
    ) -> Matching:
        """Associate, with each track expecting a mixture of its modes' detections."""
        like, pairs, counts = factors.missed, Pairs(capacity.width), None
        if scan.keys is not None:
            box = self._gates(expected, factors, scan, context)
            places, counts = gating.candidates(
                scan.keys, *box, self._sorted_by, capacity.candidates
            )
            pairs = Pairs(capacity.width, kernels.decision(places))
            counts = kernels.decision(torch.where(factors.detected > -torch.inf, counts, 0))
        values = torch.stack([pairs.spread(x) for x in scan.values.unbind(-1)], -1)
        values = values.expand(*like.shape, -1, -1).flatten(0, 1)
        whitened, densities = zip(*(each.fit(values, context) for each in expected), strict=True)
        terms = [density.unflatten(0, like.shape) for density in densities]
        density = terms[0]
        if shares is not None and terms[1:]:
            terms = [x + (shares[..., n, None] + TINY).log() for n, x in enumerate(terms)]
            density = torch.stack(terms, -1).logsumexp(-1)

        paired = density + factors.detected[..., None] + pairs.spread(factors.scored)
        excluded = (
            paired - factors.missed[..., None] - pairs.spread(factors.unclaimed) < _NEGLIGIBLE
        )
        if scan.identities is not None:
            others = pairs.spread(scan.identities) != factors.labels[..., None].to(like.dtype)
            excluded = excluded | others | pairs.spread(scan.identities < 0)
        if counts is not None:
            ranks = torch.arange(capacity.candidates, device=like.device)
            excluded = excluded | (ranks >= counts[..., None])
        paired = torch.where(excluded, -torch.inf, paired)
        found = associate(
            factors.missed, paired, factors.unclaimed, sweeps=sweeps, candidates=pairs.candidates
        )
        weights = [found.paired * (x - density).exp() if terms[1:] else found.paired for x in terms]
        needed = like.new_zeros(len(like), dtype=torch.int64) if counts is None else counts.amax(1)
        return Matching(found, pairs, list(whitened), weights, needed)

    @torch.no_grad()
    def _gates(
        self, expected: list[Expected], factors: Factors, scan: Scan, context: Context
    ) -> tuple[Tensor, Tensor]:
        """Each track's box, outside which all pairs are negligible. The region is 0 to 1."""
        like, (low, high) = factors.missed, scan.region.split(1, 1)
        best = (factors.scored - factors.unclaimed).amax(1, keepdim=True)
        corners = []
        for each in expected:
            peak = as_slots(each.fit(each.mean, context)[1], like)
            room = peak + factors.detected - factors.missed + best - _NEGLIGIBLE
            reach = (2 * room).clamp(min=0).sqrt()[..., None] * as_slots(
                la.root_std(each.lower), like
            )
            corners += [
                (as_slots(each.mean, like) + side - low) / (high - low) for side in (-reach, reach)
            ]
        return torch.stack(corners, -1).amin(-1), torch.stack(corners, -1).amax(-1)


def log_power_law(scores: Tensor, exponent: Tensor) -> Tensor:
    """The log-density of Beta(`exponent`, 1), which is kept finite at scores of 0."""
    return exponent.log() + (exponent - 1) * scores.clamp(min=1e-3).log()


def claims(labels: Tensor, source: Tensor, probability: Tensor, width: int) -> Tensor:
    """Each detection's label `[..., width]`, if it is probably the `source` of just one track."""
    claimed, zeros = (probability > 0.5).long(), labels.new_zeros(*labels.shape[:-1], width)
    count, total = (zeros.scatter_add(-1, source, x) for x in (claimed, claimed * labels))
    return torch.where(count == 1, total, -1)


def _likeliest(paired: Tensor, pairs: Pairs) -> tuple[Tensor, Tensor]:
    """The detection that has most of each track's pairs' probability, if any, and its own."""
    paired = paired.detach()
    places = (
        torch.arange(pairs.size, device=paired.device)
        if pairs.candidates is None
        else pairs.candidates
    )
    chosen = paired > 0.501 * paired.sum(2, keepdim=True)
    source = torch.where(chosen, places.to(paired.dtype), 0).sum(2).clamp(0, pairs.size - 1)
    return kernels.decision(source.int()).long(), torch.where(chosen, paired, 0).sum(2)


def _placeholder(region: Tensor) -> Tensor:
    """A measurement `[B, 1, P]` that is harmless: inside the region, and off its axes."""
    return 0.4 * region[:, :1] + 0.6 * region[:, 1:]


def _padded(scan: Scan) -> tuple[Scan, Tensor]:
    """The scan with harmless values for its padding, and its real detections `[B, M]`."""
    valid = scan.values[..., 0] == scan.values[..., 0]
    values = torch.where(valid[..., None], scan.values, _placeholder(scan.region))
    scores = None if scan.scores is None else torch.where(valid, scan.scores, 0)
    owners = None if scan.identities is None else torch.where(valid, scan.identities, -1)
    return scan._replace(values=values, scores=scores, identities=owners), valid
