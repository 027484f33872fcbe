"""Signs that sessions did not run as the rules say: breaks, turnover, or a replay that is off."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from casp_keras.core.breaks import MINUTES_PER_DAY, Breaks, Window, merged
from casp_keras.logs.finding import Finding
from casp_keras.logs.findings.servers import SLIPS, server_findings
from casp_keras.logs.gaps import regular_gaps
from casp_keras.logs.handovers import ENOUGH_HANDOVERS, Handovers, jobs_at_once, without_outliers
from casp_keras.logs.inference import ROUNDING, Agreement
from casp_keras.logs.log import Log
from casp_keras.logs.turnovers import turnovers_shown


def queue_findings(log: Log, session: Sequence[Hashable], seed: int) -> list[Finding]:
    """Check the servers, then breaks and turnover, then the replay. Each needs the one before, so stop at a doubt."""
    if log.timeline.planned is None or log.served.sum() < ENOUGH_HANDOVERS:
        return []
    if findings := [*server_findings(log, session), *_other_clock(log)]:
        return findings
    findings = [*(_breaks(log) if session or log.timeline.booked is not None else ()), *_turnover(log, seed)]
    return findings if any(one.is_doubt for one in findings) else [*findings, *_disagreement(log)]


def _breaks(log: Log) -> Iterator[Finding]:
    """Report breaks that the rules lack. They show in the diary, or in the starts if jobs are booked through them."""
    times = log.timeline
    common = Breaks.of(log.run.breaks, 0.0)
    of_rota = [window for kind in log.run.shifts.kinds for window in kind.breaks] if log.run.shifts else []
    known = Breaks(tuple(merged({*common.windows, *of_rota})))
    servers = log.run.servers
    found = []
    what = "is booked"
    if times.booked is not None:
        found = regular_gaps(times.booked, log.work, log.sessions, known, servers)
        found = found or regular_gaps(times.booked, log.work, log.sessions, known, servers, log.run.holes)
    if times.start is not None and not found:
        found = regular_gaps(times.start, log.work, log.sessions, known, servers)
        what = "begins"
    found = [_as_taken(window, log) for window in found if not _is_for_walk_ins(window, log)]
    if found:
        windows = [*found, *(one for one in common.windows if not any(one.touches(new) for new in found))]
        message = (
            f"In most sessions, no job {what} in the gap {' or '.join(map(str, found))}, which counts as idle time. "
            f"If it is a break, give {' '.join(f'--break {window}' for window in sorted(windows))}."
        )
        yield Finding("breaks", message, times.booked is not None, {"breaks": [str(window) for window in windows]})


def _is_for_walk_ins(window: Window, log: Log) -> bool:
    """Tell whether walk-ins are seen in this gap in many sessions, so that it is kept free for them."""
    if log.run.walk_ins is None:
        return False
    began = log.run.walk_ins.began[log.run.walk_ins.places(log.sessions)]
    return bool(((began - window.begins) % MINUTES_PER_DAY < window.length).any(axis=1).mean() > 0.25)


def _as_taken(window: Window, log: Log) -> Window:
    """Move a break's beginning to when the server really stopped, if it stops on the dot.

    That shows in the starts: no job begins after that time, and those waiting begin as the break ends.
    """
    booked = log.timeline.booked
    start = log.timeline.start
    if booked is None or start is None:
        return window
    ends = window.begins + window.length
    before = booked % MINUTES_PER_DAY < ends - 1
    began = start - booked + booked % MINUTES_PER_DAY
    put_off = before & (began >= ends - 1)
    taken = before & (began < ends - 1)
    if (put_off & (began <= ends + 2)).sum() < 3 or put_off.sum() < (taken & (began > window.begins + 5)).sum():
        return window
    begins = int(min(5 * np.ceil(np.quantile(began[taken], 0.998) / 5), ends - 5))
    return Window(begins, ends - begins) if abs(begins - window.begins) < window.length else window


def _turnover(log: Log, seed: int) -> Iterator[Finding]:
    if log.timeline.start is None or log.run.turnovers is not None:
        return
    given = log.rules.turnover
    typical = float(log.durations[log.served].mean())
    if (shown := turnovers_shown(log, seed)) is not None:
        minutes = shown.mean if shown.median > 0.25 else 0.0
        when = "even when the next is waiting"
    elif log.timeline.due is None and (minutes := _steady_gap(log)):
        when = "and hardly ever much less"
    else:
        return
    if (error := abs(minutes - given)) > max(0.03 * typical, given / 4, ROUNDING if given else 0):
        rounded = round(minutes) if minutes >= 10 else round(minutes, 1)
        message = (
            f"About {minutes:,.1f} minutes pass between two jobs, {when}, but the turnover is set to {given:g}. "
            f"Give --turnover {rounded:g}."
        )
        is_doubt = log.timeline.booked is not None and error > 0.05 * typical
        yield Finding("turnover", message, is_doubt, {"turnover": rounded})


def _steady_gap(log: Log) -> float:
    """Return the mean gap between jobs in a log without appointments, or 0 if the gaps may be idle time.

    Idle time ends on a round time, or is longer after a short job.
    """
    between = Handovers.of(log)
    start = np.asarray(log.timeline.start)
    if len(between.gaps) < ENOUGH_HANDOVERS or np.quantile(between.gaps, 0.05) < max(0.5, np.median(between.gaps) / 4):
        return 0.0
    durations = log.durations[between.earlier]
    makes_up = np.ptp(durations) > 0 and np.ptp(between.gaps) > 0 and np.corrcoef(durations, between.gaps)[0, 1] < -0.4
    is_round = (start[between.later] % 5 == 0).mean() > 0.8
    return 0.0 if makes_up or is_round else float(without_outliers(between.gaps).mean())


def _other_clock(log: Log) -> Iterator[Finding]:
    """Report starts and appointments that seem to be in different time zones, which would replay as a late opening."""
    if log.run.late_opening is None:
        return
    low, high = np.quantile(log.run.late_opening, [0.1, 0.75])
    if low >= 55 and high - low < 15:
        columns = log.timeline.columns
        message = (
            f"Nearly every session begins {low / 60:.1f} hours after its first appointment, so {columns['start']!r} "
            f"and {columns['booked']!r} may be in different time zones. Bring them to one, or leave out --booked."
        )
        yield Finding("other-clock", message, is_doubt=True)


def _disagreement(log: Log) -> Iterator[Finding]:
    agreement = Agreement.of(log)
    if agreement is None or agreement.agrees:
        return
    tries = ["--arrived, if jobs come early or late"] if log.timeline.arrived is None else []
    if log.served.all():
        tries += ["--no-show or --drop, if some rows did not take place"]
    tries += ["--turnover, --break or --servers, if the server is not always free for the next job"]
    start = np.asarray(log.timeline.start)
    servers = log.run.servers
    if (overlapping := (jobs_at_once(start, log.durations, log.sessions.labels) > servers).mean()) > SLIPS:
        tries = [f"other columns for --start and --end, since {overlapping:.0%} of the jobs begin with no server free"]
    later = agreement.recorded_end - agreement.replayed_end
    ends = f", and sessions that end {abs(later):,.0f} minutes {'sooner' if later > 0 else 'later'} than they did"
    message = (
        f"Replayed over the whole log, the booked times give a mean wait of {agreement.replayed_wait:,.1f} minutes, "
        f"where the log records {agreement.recorded_wait:,.1f}{ends if abs(later) >= 2 else ''}. "
        f"So the replay misses something: try {'; '.join(tries)}."
    )
    yield Finding("replay-differs", message, is_doubt=True)
