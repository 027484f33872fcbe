"""Each job's room and its place there, by local search. Nothing proves that the result is the best."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from casp_keras.booking.rooms.exchange import Change, best_exchange
from casp_keras.booking.rooms.pricing import Draws, Order, Pricing
from casp_keras.booking.rooms.ties import Team
from casp_keras.core.arrays import Bools, Floats
from casp_keras.core.errors import CaspError
from casp_keras.forecast.draws import SCENARIOS
from casp_keras.solvers.order import neighbours

MAX_JOBS = 200
# Candidates are screened on a part of the scenarios, and judged on all.
_SCREENED = 512
_FINALISTS = 8
# Budgets, in jobs priced: for one round, and the total below which the search restarts from a shaken deal.
_ROUND = 60_000
_AGAIN = 400_000
_MOST_ROUNDS = 40
_MOST_SHAKES = 16
_SHAKEN_TEAMS = 3
_LEAST_GAIN = 1e-4

# A room's teams in their order, each as its jobs in theirs.
Room = tuple[Order, ...]
Deal = list[Room]


class _Ways(NamedTuple):
    """Some `ways` to fill the `room` of this number."""

    room: int
    ways: list[Room]


def search_rooms(teams: Sequence[Team], pricings: Sequence[Pricing]) -> list[Order]:
    """Search for the cheapest deal under each room's pricing, and return the jobs of each room in their order."""
    team_of = {job: number for number, team in enumerate(teams) for job in team.jobs}
    draws = pricings[0].draws
    search = _Search(teams, team_of, pricings, draws, np.random.default_rng([draws.anywhere.outlook.seed, 7]))
    best = search.improved(search.longest_first())
    for _ in range(_MOST_SHAKES):
        if draws.effort < _AGAIN and len(best) > 1:
            best = min(best, search.improved(search.shaken(best)), key=search.cost)
    return [_jobs(room) for room in best]


def check_size(jobs: int) -> None:
    if jobs > MAX_JOBS:
        raise CaspError(f"Up to {MAX_JOBS} jobs are dealt into rooms, but a session has {jobs:,}. Split the list.")


@dataclass(frozen=True, eq=False)
class _Search:
    teams: Sequence[Team]
    team_of: dict[int, int]
    pricings: Sequence[Pricing]
    draws: Draws
    rng: np.random.Generator

    def cost(self, deal: Deal) -> float:
        return float(sum(self._cheapest(_each_alone(deal), SCENARIOS)[1]))

    def longest_first(self) -> Deal:
        """Give each team its emptiest room, those with least choice first. The steadiest jobs lead each list."""
        work = self.draws.mean
        rooms = len(self.teams[0].rooms)
        deal = [list[Order]() for _ in range(rooms)]
        loads = np.zeros(rooms)
        for team in sorted(self.teams, key=lambda team: (team.rooms.sum(), -work[list(team.jobs)].sum())):
            room = int(np.where(team.rooms, loads, np.inf).argmin())
            deal[room].append(tuple(sorted(team.jobs, key=self.draws.variance.__getitem__)))
            loads[room] += work[list(team.jobs)].sum() / self.pricings[room].hours
        return [tuple(sorted(room, key=self._variance)) for room in deal]

    def shaken(self, deal: Deal) -> Deal:
        """Return the deal with a few teams moved to rooms that they may have, all chosen at random."""
        teams = [team for room in deal for team in room]
        for team in (teams[place] for place in self.rng.permutation(len(teams))[:_SHAKEN_TEAMS]):
            deal = [tuple(other for other in room if other != team) for room in deal]
            room = self.rng.choice(np.flatnonzero(self._rooms_of(team)))
            deal[room] = next(self._with(deal[room], team))
        return deal

    def improved(self, deal: Deal) -> Deal:
        for _ in range(_MOST_ROUNDS):
            before = self.cost(deal)
            deal = self._reordered(min(deal, self._exchanged(deal), key=self.cost))
            if self.cost(deal) >= before * (1 - _LEAST_GAIN):
                break
        return deal

    def _exchanged(self, deal: Deal) -> Deal:
        """Return the deal after its best exchange of teams among the rooms.

        The more jobs there are, the fewer places a team is tried in. In a very long list, only some teams are tried.
        """
        teams = [team for room in deal for team in room]
        with_one_place = len(teams) * sum((len(room) + 1) * len(_jobs(room)) for room in deal)
        share = min(np.sqrt(2 * _ROUND / with_one_place), 1.0)
        moving = {team for team in teams if self.rng.random() < share}
        changes = []
        rooms = []
        for number, room in enumerate(deal):
            comers = [team for team in teams if team in moving and team not in room and self._rooms_of(team)[number]]
            for leaver in [None, *(team for team in room if team in moving)]:
                rest = tuple(team for team in room if team != leaver)
                for comer in [*comers, *[None] * (leaver is not None)]:
                    ways = [rest] if comer is None else islice(self._with(rest, comer), _ROUND // with_one_place + 1)
                    changes.append(Change(number, self._number(leaver), self._number(comer)))
                    rooms.append(_Ways(number, list(ways)))
        now = np.array(self._cheapest(_each_alone(deal), _SCREENED)[1])
        if not changes or now.sum() <= 0:
            return deal
        best, costs = self._cheapest(rooms, _SCREENED)
        gains = (now[[change.room for change in changes]] - costs) / now.sum()
        made = {changes[place].room: best[place] for place in best_exchange(changes, gains)}
        return [made.get(number, room) for number, room in enumerate(deal)]

    def _reordered(self, deal: Deal) -> Deal:
        """Apply each room's best swap or move, of a team or of a job within its team."""
        most = max(_ROUND // 2 // len(self.team_of), 1)
        tried = [
            _Ways(number, [ways[place] for place in self.rng.permutation(len(ways))[:most]])
            for number, ways in enumerate(map(_reorderings, deal))
        ]
        finalists = []
        for (number, ways), costs in zip(tried, self._priced(tried, _SCREENED), strict=True):
            ranked = np.argsort(costs, kind="stable")
            finalists.append(_Ways(number, [deal[number], *(ways[place] for place in ranked[:_FINALISTS])]))
        return self._cheapest(finalists, SCENARIOS)[0]

    def _cheapest(self, groups: list[_Ways], scenarios: int) -> tuple[list[Room], list[float]]:
        """Return the cheapest way of each group, the first in a tie, and the costs of those."""
        each = self._priced(groups, scenarios)
        best = [group.ways[costs.argmin()] for group, costs in zip(groups, each, strict=True)]
        return best, [float(costs.min()) for costs in each]

    def _priced(self, groups: list[_Ways], scenarios: int) -> list[Floats]:
        """Return the costs of each group's ways. All that share a pricing are priced at once, which is faster."""
        priced: dict[int, Floats] = {}
        for pricing in dict.fromkeys(self.pricings):
            own = {place: group.ways for place, group in enumerate(groups) if self.pricings[group.room] is pricing}
            costs = pricing.costs([_jobs(way) for way in chain(*own.values())], scenarios)
            priced |= zip(own, np.split(costs, np.cumsum([*map(len, own.values())])), strict=False)
        return [priced[place] for place in range(len(groups))]

    def _with(self, room: Room, team: Order) -> Iterator[Room]:
        """Yield the room with the team in each place, beginning where it follows as many teams as are steadier."""
        likeliest = sum(self._variance(other) < self._variance(team) for other in room)
        for place in sorted(range(len(room) + 1), key=lambda place: abs(place - likeliest)):
            yield (*room[:place], team, *room[place:])

    def _variance(self, team: Order) -> float:
        return sum(self.draws.variance[job] for job in team) / len(team)

    def _number(self, team: Order | None) -> int | None:
        return None if team is None else self.team_of[team[0]]

    def _rooms_of(self, team: Order) -> Bools:
        return self.teams[self.team_of[team[0]]].rooms


def _each_alone(deal: Deal) -> list[_Ways]:
    return [_Ways(number, [room]) for number, room in enumerate(deal)]


def _jobs(room: Room) -> Order:
    return tuple(chain(*room))


def _reorderings(room: Room) -> list[Room]:
    ways = [tuple(room[place] for place in move) for move in _moves(len(room))]
    for number, team in enumerate(room):
        within = (tuple(team[place] for place in move) for move in _moves(len(team)))
        ways += [(*room[:number], reordered, *room[number + 1 :]) for reordered in within]
    return ways


_moves = cache(neighbours)
