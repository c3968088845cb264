"""Fit the automatic rule's two networks on generated scenes, and write their weights.

python -m scripts.fit   # About 25 minutes on 2 cores.
python -m scripts.fit --without crowd,wide --out trial.npz

The seeds are fixed. After a new fit, raise the versions of the stages basins and background.
"""

import argparse
import collections
import functools
import multiprocessing
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from sklearn.metrics import adjusted_rand_score
from threadpoolctl import threadpool_limits

from scripts.fit import backgrounds, learning, merges, noise, scenes, survey
from sktdpc_scale.autorule.network import WEIGHTS, Network

_PASSES = 4  # Each runs the rounds with the network of the pass before.
_HELD_OUT = 10**6  # The first seed of the scenes that the fit does not see.


class Case(NamedTuple):
    kind: str
    surveyed: survey.Survey
    point: np.ndarray  # Of each row.
    classes: np.ndarray


CASES: list[Case] = []  # Forked workers read it in place.


def in_parallel(work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    first, *rest = items
    done = work(first)  # Here, so that the workers inherit the compiled kernels.
    with multiprocessing.get_context("fork").Pool() as pool:
        return [done, *pool.map(work, rest, 4)]


def case(scene: scenes.Scene) -> Case:
    kind, X, classes, k = scene
    return Case(kind, *survey.survey_rows(X, k), classes.astype("i1"))


def _of_clusters(seed: tuple[int, bool]) -> Case:
    return case(scenes.scene(*seed))


def _examples(
    find: Callable[..., learning.Examples], net: Network | None, seed: int, i: int
) -> learning.Examples:
    return find(*CASES[i][1:], net, seed + i)


def examples(
    find: Callable[..., learning.Examples], net: Network | None, number: int
) -> learning.Examples:
    work = functools.partial(_examples, find, net, number * len(CASES))
    return learning.joined(in_parallel(work, range(len(CASES))))


def fit_merge(epochs: int, seed: int) -> Network:
    net, found = None, []
    for number in range(_PASSES):
        found = [*found[-1:] * (number > 1), examples(merges.examples, net, number)]
        print(f"Pass {number + 1}: {len(found[-1].targets):,} pairs.", flush=True)
        if number < _PASSES - 1:
            net = learning.fit(learning.joined(found), merges.UNITS, epochs // 4, number)
    return merges.fit(learning.joined(found), epochs, seed)


def _of_background(merge: Network, seed: int) -> learning.Examples:
    _, surveyed, point, classes = case(backgrounds.scene(seed))
    return noise.examples(surveyed, point, classes, merge, seed)


def fit_noise(merge: Network, epochs: int) -> Network:
    more = in_parallel(functools.partial(_of_background, merge), range(len(CASES) // 4))
    found = learning.joined([examples(noise.examples, merge, _PASSES), *more])
    # Two fits differ most where scenes are few, and their mean is steadier than either.
    return learning.averaged(*learning.fits(found, (64, 32), epochs, (2, 3)))


def _score(net: Network, seed: int) -> tuple[str, float]:
    kind, surveyed, point, classes = _of_clusters((seed, False))
    labels = survey.heads_of(surveyed, merges.judged_by(net))[point]
    return kind, adjusted_rand_score(classes[classes > 0], labels[classes > 0])


def save(path: Any, **nets: Network) -> None:
    arrays = {
        f"{name}.{part}": array.astype(np.float32)
        for name, net in nets.items()
        for part, array in net._asdict().items()
    }
    np.savez(path, **arrays)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "--scenes", type=int, default=20_000, help="small ones; 1 in 120 more are large"
    )
    parser.add_argument("--epochs", type=int, default=16)
    parser.add_argument("--seed", type=int, default=0, help="of the merge network's last training")
    parser.add_argument("--without", default="", help="kinds of scene to leave out, with commas")
    parser.add_argument("--out", default=str(WEIGHTS))
    given = parser.parse_args()
    left_out = set(filter(None, given.without.split(",")))
    if unknown := left_out - {make.__name__ for make in scenes.KINDS}:
        parser.error(f"no such kind of scene: {', '.join(unknown)}")
    threadpool_limits(1)
    seeds = [(i, False) for i in range(given.scenes)] + [
        (i, True) for i in range(given.scenes // 120)
    ]
    CASES[:] = [each for each in in_parallel(_of_clusters, seeds) if each.kind not in left_out]
    merge = fit_merge(given.epochs, given.seed)
    background = fit_noise(merge, given.epochs)
    save(given.out, merge=merge, noise=background)
    scores = collections.defaultdict(list)
    for kind, score in in_parallel(
        functools.partial(_score, merge), range(_HELD_OUT, _HELD_OUT + given.scenes // 16)
    ):
        scores[kind].append(score)
    print(
        "Mean ARI on new scenes:",
        *(f"{kind} {np.mean(some):.2f}" for kind, some in sorted(scores.items())),
        sep="\n",
    )


if __name__ == "__main__":
    main()
