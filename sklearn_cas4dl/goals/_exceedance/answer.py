"""An exceedance's answer."""

from dataclasses import dataclass

from .._protocol import Answer


@dataclass
class ExceedanceAnswer(Answer):
    """A probability, with bounds that hold the surrogate's error and the sampling error.

    Attributes
    ----------
    value : float
        The probability that a run passes the threshold, its noise included. If runs fail in some
        region, this is over the rest.
    low, high : float
        Bounds over all of the inputs. The event may happen wherever runs fail, or nowhere there.
    running_share : float
        The probability of the inputs outside such a region. Accidents do not lower it.
    """

    value: float
    low: float
    high: float
    running_share: float = 1.0

    def __str__(self) -> str:
        text = f"probability {self.value:.3g} in [{self.low:.3g}, {self.high:.3g}]"
        if self.running_share < 1:
            text += f", over the {self._share_in_words()} that runs"
        return text

    def _share_in_words(self) -> str:
        return f"{min(100 * self.running_share, 99.9):.3g}%"
