"""A session acted out in SimPy: people walk in, a bell rings for breaks, and a receptionist sends them to servers."""

from dataclasses import dataclass, field

import numpy as np
import simpy

DAWN = -1000.0


@dataclass
class Floor:
    """One session. Times are minutes after its opening, and `breaks` are (from, until) pairs of them.

    `walk_ins` are (arrival, duration, turnover), in the order of arrival.
    """

    starts: np.ndarray
    durations: np.ndarray
    no_show: np.ndarray
    lateness: np.ndarray
    turnovers: np.ndarray
    late_opening: float = 0.0
    servers: int = 1
    breaks: list = field(default_factory=list)
    queue: str = "booked"
    starts_early: bool = False
    stops_for_breaks: bool = False
    walk_ins_after: float = 0.0
    walk_ins: list = field(default_factory=list)

    def run(self):
        """Sets `began`, `waiting`, `walk_in_waiting`, `idle` and `finish`."""
        self.clock = simpy.Environment(DAWN)
        self.news, self.free, self.room, self.on_break_since = self.clock.event(), simpy.Store(self.clock), set(), None
        self.arrivals = self.starts + np.where(self.no_show, 0, self.lateness)
        self.began, self.idle, self.left = np.full(len(self.starts), np.nan), 0.0, list(range(len(self.starts)))
        self.unbooked, self.walk_in_waiting, self.finish = list(self.walk_ins), 0.0, 0.0
        for job in self.left:
            self.clock.process(self.walk_in(job))
        for arrival, *_ in self.walk_ins:
            self.clock.timeout(arrival - DAWN).callbacks.append(lambda _: self.tell())
        for _ in range(self.servers):
            self.clock.process(self.come_free(self.late_opening - DAWN))
        for window in self.breaks:
            self.clock.process(self.ring(*window))
        self.clock.run(self.clock.process(self.receive()))
        self.waiting = np.where(self.no_show, 0, np.maximum(self.began - np.maximum(self.starts, self.arrivals), 0))
        self.finish = np.where(self.no_show, self.starts, self.began + self.durations).max(initial=self.finish)
        return self

    def tell(self):
        self.news.succeed()
        self.news = self.clock.event()

    def walk_in(self, job):
        may_begin = self.arrivals[job] if self.starts_early else max(self.arrivals[job], self.starts[job])
        yield self.clock.timeout(may_begin - DAWN)
        self.room.add(job)
        self.tell()

    def come_free(self, after):
        yield self.clock.timeout(after)
        yield self.free.put(self.clock.now)

    def ring(self, begins, ends):
        yield self.clock.timeout(begins - DAWN)
        self.on_break_since = begins
        yield self.clock.timeout(ends - begins)
        self.on_break_since = None
        self.tell()

    def next_job(self):
        jobs = [job for job in (self.left[:1] if self.queue == "booked" else self.left) if job in self.room]
        if self.on_break_since is not None:
            jobs = [] if self.stops_for_breaks else [job for job in jobs if self.starts[job] < self.on_break_since]
        return min(jobs, key=self.arrivals.__getitem__ if self.queue == "arrival" else None, default=None)

    def walk_in_goes_before(self, job):
        if not self.unbooked or (arrival := self.unbooked[0][0]) > self.clock.now + 1e-9:
            return False
        if self.on_break_since is not None and (self.stops_for_breaks or arrival >= self.on_break_since):
            return False
        turns = self.arrivals if self.queue == "arrival" else self.starts
        return job is None or arrival + self.walk_ins_after < turns[job]

    def receive(self):
        while self.left or self.unbooked:
            since = max((yield self.free.get()), 0)
            while True:
                while self.clock.peek() < self.clock.now + 1e-9:  # Let all that happens at this moment happen.
                    yield self.clock.timeout(self.clock.peek() - self.clock.now)
                job = self.next_job()
                if (is_walk_in := self.walk_in_goes_before(job)) or job is not None:
                    break
                yield self.news
            now = self.clock.now
            rest = sum(max(min(now, ends) - max(since, begins), 0) for begins, ends in self.breaks)
            self.idle += max(now - since, 0) - rest
            if is_walk_in:
                arrival, duration, turnover = self.unbooked.pop(0)
                self.walk_in_waiting += now - arrival
                self.finish = max(self.finish, now + duration)
                self.clock.process(self.come_free(duration + turnover))
                continue
            self.began[job] = now
            self.left.remove(job)
            turnover = self.turnovers[job] if self.walk_ins or not self.no_show[self.left].all() else 0
            self.clock.process(self.come_free(0 if self.no_show[job] else self.durations[job] + turnover))
