"""A problem with no for-all constraint as the program "maximize x with f - x >= 0 on S"."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import sympy as sp

from momentsip.reductions.blocks import BlockMaker
from momentsip.reductions.program import Block, LinearSIP
from momentsip.reductions.unknowns import Unknowns
from momentsip.verify.objective import LEVEL


def level_maker(
    variables: Sequence[sp.Symbol], check: Callable[[], None] = lambda: None
) -> BlockMaker:
    return BlockMaker(variables, Unknowns((LEVEL,)), -1, check=check)


def level_program(*blocks: Block) -> LinearSIP:
    return LinearSIP(np.array([-1.0, 0.0]), np.zeros((0, 2)), np.zeros((0, 2)), blocks)
