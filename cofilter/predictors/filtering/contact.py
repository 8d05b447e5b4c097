"""Whether a vehicle ahead is being heard, and whether it is still the same one."""

import math
from typing import NamedTuple

from cofilter.support.compiled import inlined

# A link loses bursts of about a second. After twice that, there is taken to be no leader.
TIMEOUT_S = 2.0


class Contact(NamedTuple):
    sender: int
    silence_s: float
    is_present: bool
    is_new: bool  # The last message began this contact, so its trackers must start anew.


@inlined
def after_step(contact: Contact, message: float, sender: int, step_s: float) -> Contact:
    """The contact after a step with this message, which is NaN if there was none."""
    if math.isnan(message):
        silence_s = contact.silence_s + step_s
        is_present = contact.is_present and silence_s <= TIMEOUT_S + 0.5 * step_s
        return Contact(contact.sender, silence_s, is_present, False)
    return Contact(sender, 0.0, True, not contact.is_present or contact.sender != sender)
