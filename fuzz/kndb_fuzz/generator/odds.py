"""How likely the generator's choices are. `weights` says how often each action is drawn.

A bug mostly needs several choices to fall right, so their orders of size matter and their exact values
do not. Hence there are only a few.
"""

from typing import NamedTuple

#: For what would spoil any of the dozens of rows in a script.
HARDLY_EVER = 1 / 32
#: For what is slow, or spoils the rest of its script. It still comes up every few seconds.
RARELY = 1 / 16
#: For a variation that is on offer at every step, so that a script has it a few times.
SELDOM = 1 / 8
#: For a variation that is on offer once or twice in a script. Two of them meet in one script of sixteen.
SOMETIMES = 1 / 4
#: For the lesser of two forms that both matter.
OFTEN = 3 / 8
#: Where nothing says which form is likelier to find a bug.
EVENLY = 1 / 2
#: For keeping to what the script has already made or chosen, so that its parts meet.
MOSTLY = 11 / 16
#: For what a statement needs in order to be accepted. The rest shows that it is refused without.
NEARLY_ALWAYS = 7 / 8


class Mix(NamedTuple):
    """The sorts of script that suit a sort of enforcer. The survey chooses one from the catalog."""

    deep: float  # of fresh scripts: those that follow a plan for states, schedules or nesting
    retries: float  # of scripts: those that try again a write of an earlier one
    opening: float  # of plain scripts: those that start with a special action
    lengths: tuple[int, ...]  # of plain scripts, in steps
    ticks: tuple[int, ...]  # of traffic


#: An access method has pages, indexes and caches to get wrong, which take long scripts to reach.
IN_STORAGE = Mix(deep=0.8, retries=0.04, opening=0.3, lengths=(42,), ticks=(30, 55, 95))
#: Triggers, policies and grants are got round by one write in the right context. Their rules are mostly
#: about the state that the schema starts in, which a long script wears away.
IN_SQL = Mix(deep=0.04, retries=0.6, opening=0.6, lengths=(8, 16, 24, 40), ticks=(12, 20, 30))
