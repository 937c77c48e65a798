"""How long a job will still take, from how its progress has gone so far. No Qt."""

_LEAST_SECONDS, _LEAST_SHARE = 3.0, 0.1  # before these, a guess would be mostly wrong
_LEAST_STEP = 0.02  # or a fit that only creeps would seem nearly done for ever
_GRACE_SECONDS = 3.0  # past the guess, before the job is called late


class Remaining:
    """Extrapolates the pace so far. Times are in seconds, on any one clock."""

    def __init__(self, now: float) -> None:
        self._began, self._end, self._fraction = now, 0.0, 0.0

    def note(self, fraction: float, now: float) -> None:
        """This share of the work is done."""
        taken = now - self._began
        if taken >= _LEAST_SECONDS and fraction >= max(_LEAST_SHARE, self._fraction + _LEAST_STEP):
            self._end, self._fraction = self._began + taken / fraction, fraction

    def text(self, now: float) -> str:
        """Such as "about 20 s left"; empty while it cannot be told."""
        left = self._end - now
        if not self._end:
            return ""
        if left < -_GRACE_SECONDS:
            return "taking longer than expected"
        if left < 57:
            return f"about {max(5 * round(left / 5), 5)} s left"
        return f"about {round(left / 60)} min left"
