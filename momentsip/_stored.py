"""Modules that released pickles name, and where their classes are now."""

from __future__ import annotations

import sys

import momentsip.local
import momentsip.local.active
import momentsip.methods.knots

MOVED = {
    "momentsip.recover": momentsip.local,
    "momentsip.recover.active": momentsip.local.active,
    "momentsip.methods.cubic": momentsip.methods.knots,
}
sys.modules.update(MOVED)
