"""Each job's room and its place there, by local search. Nothing proves that the result is the best."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import chain, islice

import numpy as np

from casp_keras.booking.rooms.exchange import Change, best_exchange
from casp_keras.booking.rooms.pricing import Order, Pricing
from casp_keras.booking.rooms.ties import Team
from casp_keras.core.arrays import Bools
from casp_keras.core.errors import CaspError
from casp_keras.forecast.sampling import SCENARIOS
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


def search_rooms(teams: Sequence[Team], pricing: Pricing, seed: int) -> list[Order]:
    """Search for the cheapest deal, and return the jobs of each room in their order."""
    team_of = {job: number for number, team in enumerate(teams) for job in team.jobs}
    search = _Search(teams, team_of, pricing, np.random.default_rng([seed, 7]))
    best = search.improved(search.longest_first())
    for _ in range(_MOST_SHAKES):
        if pricing.effort < _AGAIN and len(best) > 1:
            best = min(best, search.improved(search.shaken(best)), key=search.cost)
    return [_jobs(room) for room in best]


def check_size(jobs: int) -> None:
    if jobs > MAX_JOBS:
        raise CaspError(f"Up to {MAX_JOBS} jobs are dealt into rooms, but a session has {jobs:,}. Split the list.")


@dataclass(frozen=True, eq=False)
class _Search:
    teams: Sequence[Team]
    team_of: dict[int, int]
    pricing: Pricing
    rng: np.random.Generator

    def cost(self, deal: Deal) -> float:
        return float(self.pricing.costs([_jobs(room) for room in deal], SCENARIOS).sum())

    def longest_first(self) -> Deal:
        """Give each team its emptiest room, those with least choice first. The steadiest jobs lead each list."""
        work = self.pricing.mean
        rooms = len(self.teams[0].rooms)
        deal = [list[Order]() for _ in range(rooms)]
        loads = np.zeros(rooms)
        for team in sorted(self.teams, key=lambda team: (team.rooms.sum(), -work[list(team.jobs)].sum())):
            room = np.where(team.rooms, loads, np.inf).argmin()
            deal[room].append(tuple(sorted(team.jobs, key=self.pricing.variance.__getitem__)))
            loads[room] += work[list(team.jobs)].sum()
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
                    rooms.append(list(ways))
        now = self.pricing.costs([_jobs(room) for room in deal], _SCREENED)
        if not changes or now.sum() <= 0:
            return deal
        best, costs = self._cheapest(rooms, _SCREENED)
        gains = (now[[change.room for change in changes]] - costs) / now.sum()
        made = {changes[place].room: best[place] for place in best_exchange(changes, gains)}
        return [made.get(number, room) for number, room in enumerate(deal)]

    def _reordered(self, deal: Deal) -> Deal:
        """Apply each room's best swap or move, of a team or of a job within its team."""
        most = max(_ROUND // 2 // len(self.team_of), 1)
        finalists = []
        tried = [[ways[place] for place in self.rng.permutation(len(ways))[:most]] for ways in map(_reorderings, deal)]
        self.pricing.costs([_jobs(room) for room in chain(*tried)], _SCREENED)  # All at once is faster.
        for room, ways in zip(deal, tried, strict=True):
            ranked = np.argsort(self.pricing.costs([_jobs(way) for way in ways], _SCREENED), kind="stable")
            finalists.append([room, *(ways[place] for place in ranked[:_FINALISTS])])
        return self._cheapest(finalists, SCENARIOS)[0]

    def _cheapest(self, groups: list[list[Room]], scenarios: int) -> tuple[list[Room], list[float]]:
        """Return the cheapest room of each group, the first in a tie, and the costs of those rooms."""
        costs = iter(self.pricing.costs([_jobs(room) for room in chain(*groups)], scenarios).tolist())
        best = [min(zip(group, costs, strict=False), key=lambda priced: priced[1]) for group in groups]
        return [room for room, _ in best], [cost for _, cost in best]

    def _with(self, room: Room, team: Order) -> Iterator[Room]:
        """Yield the room with the team in each place, beginning where it follows as many teams as are steadier."""
        likeliest = sum(self._variance(other) < self._variance(team) for other in room)
        for place in sorted(range(len(room) + 1), key=lambda place: abs(place - likeliest)):
            yield (*room[:place], team, *room[place:])

    def _variance(self, team: Order) -> float:
        return sum(self.pricing.variance[job] for job in team) / len(team)

    def _number(self, team: Order | None) -> int | None:
        return None if team is None else self.team_of[team[0]]

    def _rooms_of(self, team: Order) -> Bools:
        return self.teams[self.team_of[team[0]]].rooms


def _jobs(room: Room) -> Order:
    return tuple(chain(*room))


def _reorderings(room: Room) -> list[Room]:
    ways = [tuple(room[place] for place in move) for move in _moves(len(room))]
    for number, team in enumerate(room):
        within = (tuple(team[place] for place in move) for move in _moves(len(team)))
        ways += [(*room[:number], reordered, *room[number + 1 :]) for reordered in within]
    return ways


_moves = cache(neighbours)
