"""`Certificate`: a proof that can be saved, sent to someone else, and checked there."""

from __future__ import annotations

import os
import stat
import uuid
from fractions import Fraction
from functools import partial
from pathlib import Path

from momentsip.algebra.exact import Rational
from momentsip.certify.reading import MAX_BYTES, decode, read_content
from momentsip.certify.writing import conclusion, describe
from momentsip.errors import ModelError
from momentsip.verify.exact import Arithmetic, find_flaw

# Operations that a file may ask for: a second's worth, and more for each character of content.
BASE_WORK, WORK_PER_CHARACTER = 2_000_000, 200


def _fraction(value: Rational) -> Fraction:
    return Fraction(int(value.p), int(value.q))


def _path(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"The path of a certificate must be a string or a Path, not {path!r}.")
    return Path(path)


class Certificate:
    """An exact proof of a bound on the optimum. `Result.certify` and `load` make one.

    `print(certificate)` shows the whole statement.

    Attributes
    ----------
    bound : fractions.Fraction
        For a polynomial problem, no feasible point is better than this. For a semi-infinite one,
        `point` is feasible and no worse than this.
    point : dict or None
        The feasible point, from the names of the variables to fractions.
    """

    def __init__(self, text: str) -> None:
        self._text = text
        characters = len(text) - sum(map(text.count, " \t\r\n"))
        self._allowance = BASE_WORK + WORK_PER_CHARACTER * characters
        # Here a unit is a word of memory, so there are fewer of them.
        self._content = read_content(text, Arithmetic(BASE_WORK + 8 * characters))

    @property
    def bound(self) -> Fraction:
        return _fraction(self._content.bound)

    @property
    def point(self) -> dict[str, Fraction] | None:
        if self._content.point is None:
            return None
        return dict(zip(self._content.statement.variables, map(_fraction, self._content.point)))

    def flaw(self) -> str | None:
        """The first step of the proof that fails, in words, or None if all hold."""
        return find_flaw(self._content, Arithmetic(self._allowance))

    def verify(self) -> bool:
        """Whether the proof holds, checked in exact arithmetic."""
        return self.flaw() is None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the JSON file. An old one keeps its mode, and is replaced whole or not at all."""
        target = Path(os.path.realpath(_path(path)))
        if target.exists() and not target.is_file():
            raise ModelError(f"Cannot save to {path}: it is not a regular file.")
        draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
        try:
            mode = stat.S_IMODE(target.stat().st_mode) if target.exists() else None
            # Nobody may open the draft who could not open the file.
            opener = partial(os.open, mode=0o666 if mode is None else 0o600)
            with open(draft, "xb", opener=opener) as file:
                file.write(self._text.encode())
                file.flush()
                os.fsync(file.fileno())
            if mode is not None:
                draft.chmod(mode)
            os.replace(draft, target)
        except OSError as error:
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        finally:
            draft.unlink(missing_ok=True)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Certificate:
        """Read a file without checking its proof; call `verify` for that.

        Raises
        ------
        ModelError
            If the file is damaged, too large, or of a later format version.
        """
        with _path(path).open("rb") as file:
            return cls(decode(file.read(MAX_BYTES + 1)))

    def __reduce__(self) -> tuple[type[Certificate], tuple[str]]:
        return type(self), (self._text,)

    def __repr__(self) -> str:
        return f"Certificate({conclusion(self._content)})"

    def __str__(self) -> str:
        return describe(self._content)
