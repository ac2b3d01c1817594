"""Find the most probable support, then sample around it to see how sure each index is."""

import heapq
import itertools
import math
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpmr.models.factored import max_rank_of
from jaxpmr.models.problem import Params
from jaxpmr.selection.scorer import Scorer
from jaxpmr.selection.supports import Support

_MAX_CLIMB = 120  # refits while looking for the best support
_MAX_SAMPLED = 100  # refits while sampling around it
_MAX_STEPS = 500
_MAX_WORK = 1e11  # floating-point operations, after which sampling and raising the rank stop
_MAX_CLIMB_WORK = 1e12
_HOPELESS = 30.0  # nats below a path's best at which its denser supports are skipped
_CELL_SEEDS = 3
_DECISIVE = 10.0  # nats
_MARGIN = 1.0  # nats by which a prediction may fall short of the best and still be tried


class Posterior(NamedTuple):
    """What the search found, given that there is a signal."""

    best: Support
    inclusion: list[np.ndarray]  #: for each mode, each index's probability
    log_evidence: float  #: of all supports together


class Finding(NamedTuple):
    """The conclusion, with the empty model weighed in."""

    support: Support
    inclusion: list[np.ndarray]
    signal_probability: float


def score_path(scorer: Scorer, supports: list[Support], starts: list[Params]) -> list[float]:
    """Score the supports of one path, from sparse to dense. NaN marks those passed over."""
    scores = [math.nan] * len(supports)
    best, behind = -math.inf, 0
    for i in sorted(range(len(supports)), key=lambda i: sum(supports[i].sizes)):
        is_new = supports[i] not in scorer.scores
        if is_new and (behind >= 3 or not scorer.admits(supports[i])):
            continue
        scores[i] = scorer.score(supports[i], starts[i])
        best = max(best, scores[i])
        behind = behind + is_new if scores[i] < best - _HOPELESS else 0
    return scores


def score_strongest_cells(scorer: Scorer) -> None:
    """Score the single cells that are most correlated with y.

    With more cells than samples, noise drowns a small support in the pilot fit, and so on the paths.
    """
    problem = scorer.problem
    if len(scorer.live) == 1 or np.count_nonzero(problem.energy) <= scorer.noise.n:
        return
    X, null, energy = jax.device_get((problem.X, problem.null, problem.energy))
    pulls = -(X @ null.slope.T) / np.sqrt(np.where(energy > 0, energy, np.inf))[..., None]
    strengths = np.square(pulls).sum(-1)
    for place in np.argsort(-strengths, None)[:_CELL_SEEDS]:
        cell = tuple(map(int, np.unravel_index(place, strengths.shape)))
        factors: list[Any] = [np.zeros((size, scorer.outputs)) for size in strengths.shape]
        slopes = pulls[cell] / (null.information * math.sqrt(energy[cell]))
        for mode, (factor, index) in enumerate(zip(factors, cell, strict=True)):
            factor[index] = abs(slopes) ** (1 / len(cell)) * (1 if mode else np.sign(slopes))
        support = Support(tuple(frozenset([index]) for index in cell), 1)
        scorer.score(support, Params(tuple(factors), null.fixed))


def _with_signal(scorer: Scorer) -> dict[Support, float]:
    return {s: score for s, score in scorer.scores.items() if s.rank and score > -math.inf}


def _best(scorer: Scorer) -> Support:
    found = _with_signal(scorer)
    return max(found, key=found.__getitem__)


def _other_rank(support: Support, ranks: list[int], upward: bool) -> Support:
    """The same indices at the next rank that is allowed, or ``support`` itself if there is none."""
    if upward:
        above = [rank for rank in ranks if support.rank < rank <= max_rank_of(support.sizes)]
        return support._replace(rank=min(above, default=support.rank))
    return support._replace(rank=max((r for r in ranks if r < support.rank), default=support.rank))


def _moves(
    scorer: Scorer, support: Support, ranks: list[int], least: float
) -> Iterator[tuple[Support, float]]:
    """The neighbours of ``support`` whose predicted gain is above ``least``, with that gain."""
    for mode, gains in enumerate(scorer.flip_gains(support)):
        for index in np.flatnonzero(gains > least).tolist():
            yield support.flipped(mode, [index]), gains[index]
        if (gains > 0).sum() > 1:  # all promising flips at once: a large grid is crossed quickly
            yield support.flipped(mode, np.flatnonzero(gains > 0).tolist()), gains.max() + 1
    for upward in (True, False):
        yield _other_rank(support, ranks, upward), 0.0


def climb(scorer: Scorer, ranks: list[int]) -> None:
    """Best-first search: refit the unvisited neighbour with the highest predicted score."""
    queue: list[tuple[float, int, Support, Support]] = []
    tiebreak = itertools.count()
    best = max(_with_signal(scorer).values())

    def expand(parent: Support) -> None:
        score = scorer.scores[parent]
        for support, gain in _moves(scorer, parent, ranks, best - _MARGIN - score):
            if support.rank:
                heapq.heappush(queue, (-(score + gain), next(tiebreak), support, parent))

    for support in _with_signal(scorer):
        expand(support)
    limit = len(scorer.scores) + _MAX_CLIMB
    while queue and -queue[0][0] >= best - _MARGIN and len(scorer.scores) < limit:
        if scorer.work > _MAX_CLIMB_WORK:
            break
        *_, support, parent = heapq.heappop(queue)
        if (
            support not in scorer.scores
            and (score := scorer.score_from(support, parent)) > -math.inf
        ):
            best = max(best, score)
            expand(support)


def _log_sigmoid(x: np.ndarray) -> np.ndarray:
    return -np.logaddexp(0, -x)


def _log_proposal(scorer: Scorer, support: Support, mode: int, flips: np.ndarray) -> float:
    gains = scorer.flip_gains(support)[mode]
    return _log_sigmoid(np.where(flips, gains, -gains)).sum()


def _walk(
    scorer: Scorer, start: Support, ranks: list[int], draws: np.random.Generator
) -> Counter[Support]:
    """Metropolis-Hastings over supports. Returns how many steps were spent at each.

    A step redraws all of one mode's indices from their predicted odds, or moves the rank.
    """
    visits = Counter([start])
    current, limit = start, len(scorer.scores) + _MAX_SAMPLED
    for mode in itertools.islice(itertools.cycle(range(len(start.indices) + 1)), _MAX_STEPS):
        if len(scorer.scores) >= limit or scorer.work > _MAX_WORK:
            break
        if mode == len(start.indices):
            proposal = _other_rank(current, ranks, upward=draws.random() < 0.5)
        else:
            gains = scorer.flip_gains(current)[mode]
            flips = draws.logistic(size=len(gains)) < gains
            proposal = current.flipped(mode, np.flatnonzero(flips).tolist())
        threshold = -draws.exponential()
        if proposal != current and proposal.rank:
            odds = scorer.score_from(proposal, current) - scorer.scores[current]
            if mode < len(start.indices) and odds > -math.inf:
                odds += _log_proposal(scorer, proposal, mode, flips)
                odds -= _log_proposal(scorer, current, mode, flips)
            current = proposal if odds > threshold else current
        visits[current] += 1
    return visits


def _conditional_gains(scorer: Scorer, support: Support) -> list[np.ndarray]:
    """The gain from each flip: exact where that neighbour was refitted, and predicted elsewhere."""
    result = [gains.copy() for gains in scorer.flip_gains(support)]
    for mode, gains in enumerate(result):
        for index in np.flatnonzero(gains > -10).tolist():
            neighbour = support.flipped(mode, [index])
            if neighbour in scorer.scores:
                gains[index] = scorer.scores[neighbour] - scorer.scores[support]
            elif not scorer.admits(neighbour):
                gains[index] = -np.inf
    return result


def _needs_higher_rank(scorer: Scorer, top: int) -> bool:
    if top >= scorer.settings.highest_rank or scorer.work > _MAX_WORK:
        return False
    below = max(score for support, score in scorer.scores.items() if support.rank < top)
    return scorer.scores[_best(scorer)] > below + _DECISIVE


def explore(scorer: Scorer, draws: np.random.Generator) -> Posterior:
    """Search from the supports scored so far, and average over those that the walk visits.

    Each visit contributes every index's probability given the others, which is far less noisy
    than counting. The same probabilities say what share of the total evidence a support holds.
    """
    ranks = list(scorer.settings.ranks)
    climb(scorer, ranks)
    while _needs_higher_rank(scorer, ranks[-1]):
        ranks.append(ranks[-1] + 1)
        # A further component may need rows and columns that no single flip would bring in.
        roomy = [s for s in _with_signal(scorer) if scorer.admits(s._replace(rank=ranks[-1]))]
        if widest := max(roomy, key=lambda support: math.prod(support.sizes), default=None):
            scorer.score_from(Support.of(widest.indices, ranks[-1]), widest)
        climb(scorer, ranks)
    visits = _walk(scorer, _best(scorer), ranks, draws)
    total = visits.total()
    at_rank = Counter(support.rank for support in visits.elements())
    inclusion = [np.zeros(len(live)) for live in scorer.live]
    log_evidence = 0.0
    for support, count in visits.items():
        log_share = math.log(at_rank[support.rank] / total)
        for mode, gains in enumerate(_conditional_gains(scorer, support)):
            inside = support.mask(mode, len(gains))
            inclusion[mode] += count / total * np.exp(_log_sigmoid(np.where(inside, -gains, gains)))
            log_share += _log_sigmoid(-np.minimum(gains, 5)).sum()
        log_evidence += count / total * (scorer.scores[support] - log_share)
    visited = among_visited(scorer)
    return Posterior(visited.best, inclusion, max(log_evidence, visited.log_evidence))


def among_visited(scorer: Scorer) -> Posterior:
    """The posterior if the supports scored so far were the only ones."""
    found = _with_signal(scorer)
    log_evidence = float(np.logaddexp.reduce(list(found.values())))
    inclusion = [
        np.sum(
            [
                math.exp(score - log_evidence) * s.mask(mode, len(live))
                for s, score in found.items()
            ],
            0,
        )
        for mode, live in enumerate(scorer.live)
    ]
    return Posterior(_best(scorer), inclusion, log_evidence)


def _median_model(scorer: Scorer, posterior: Posterior) -> Support:
    """The indices that are more likely in than out, at their best rank.

    Near-copies of a column can share its probability so that none passes one half. The most
    probable support is taken instead whenever the median one is decisively worse.
    """
    best = posterior.best
    indices = tuple(frozenset(np.flatnonzero(p > 0.5).tolist()) for p in posterior.inclusion)
    ranks = [rank for rank in scorer.settings.ranks if rank < best.rank] + [best.rank]
    options = [support for rank in ranks if (support := Support.of(indices, rank)).rank]
    median = max(options, key=lambda support: scorer.score_from(support, best), default=best)
    return median if scorer.score_from(median, best) > scorer.scores[best] - _DECISIVE else best


def weigh(
    scorer: Scorer, supports: list[Support], starts: list[Params], draws: np.random.Generator | None
) -> tuple[np.ndarray, Finding]:
    """Score the paths' supports, rank after rank; with ``draws``, search beyond them too.

    Returns minus each one's log odds against the empty model, and the conclusion.
    """
    empty = Support.of((frozenset(),) * len(scorer.live), 0)
    null_score = scorer.score(
        empty, starts[-1]._replace(fixed=jax.device_get(scorer.problem.null.fixed))
    )
    length = len(supports) // len(scorer.settings.ranks)
    runs = [slice(first, first + length) for first in range(0, len(supports), length)]
    scores = null_score - np.concatenate(
        [score_path(scorer, supports[run], starts[run]) for run in runs]
    )
    if draws is not None:
        score_strongest_cells(scorer)
    if not _with_signal(scorer):
        return scores, Finding(empty, [np.zeros(len(live)) for live in scorer.live], 0.0)
    posterior = among_visited(scorer) if draws is None else explore(scorer, draws)
    signal = math.exp(_log_sigmoid(np.asarray(posterior.log_evidence - null_score)))
    support = (
        empty
        if signal <= 0.5
        else posterior.best
        if draws is None
        else _median_model(scorer, posterior)
    )
    return scores, Finding(
        support, [np.minimum(signal * p, 1) for p in posterior.inclusion], signal
    )
