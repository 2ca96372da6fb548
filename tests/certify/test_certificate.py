"""Saving, loading and the command line, with files as other systems and accidents leave them."""

import json
import os
import pickle
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import pytest

import momentsip as ms
from momentsip.__main__ import main
from momentsip.certify.reading import MAX_BYTES

FIXTURES = Path(__file__).parent / "fixtures"
TEXT = (FIXTURES / "v1_lemma.json").read_text()
PRINTED = """maximize x*y
over real x, y
subject to
  1. -x^2 - y^2 + 1 >= 0
  2. y >= 0
Claim: every feasible point has objective <= 1.
So the maximum <= 1
PROVED in exact arithmetic.
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "proof.json"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encoding_and_line_ends_change_nothing(path, encoding, capsys):
    path.write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    assert main(["verify", str(path)]) == 0
    assert capsys.readouterr().out == PRINTED


DAMAGE = {
    "empty": ("", "not JSON"),
    "cut short": (TEXT[:300], "cut short"),
    "other JSON": ("[1, 2]", "must be an object"),
    "nested": ("[" * 200_000, "nested too deeply"),
    "later version": (TEXT.replace('"version": 1', '"version": 2'), "version 2.*Upgrade"),
    "true as version": (TEXT.replace('"version": 1', '"version": true'), "whole number"),
    "repeated key": (TEXT.replace('"bound": "1"', '"bound": "0", "bound": "1"'), "twice"),
    "repeated monomial": (TEXT.replace('"x*y": "1"', '"x*y": "5", "y*x": "1"'), "twice"),
    "repeated name": (TEXT.replace('["x", "y"]', '["x", "y", "x"]'), "twice"),
    "unknown key": (TEXT.replace('"sense"', '"note": "x", "sense"'), "unknown key"),
    "NaN": (TEXT.replace('"bound": "1"', '"bound": NaN'), "NaN"),
    "float": (TEXT.replace('"bound": "1"', '"bound": 1.0'), "bare number"),
    "huge exponent": (TEXT.replace('"bound": "1"', '"bound": "1e999999999"'), "claim.bound"),
    "zero below": (TEXT.replace('"bound": "1"', '"bound": "1/0"'), "claim.bound"),
    "long string": (TEXT.replace('"bound": "1"', f'"bound": "{"9" * 10**6}"'), "4000 digits"),
    "long integer": (TEXT.replace("[1, 2]", f"[{'9' * 10**6}]"), "bare number"),
    "negative index": (TEXT.replace("[1, 2]", "[1, -1]"), "whole number"),
    "huge power": (TEXT.replace("x*y", "x^99999999999"), "monomial"),
    "high degree": (TEXT.replace("x*y", "x^2000*y"), "degree above"),
    "code": (TEXT.replace("x*y", "print('x')"), "monomial"),
    "stray variable": (TEXT.replace("x*y", "x*z"), "not a variable"),
    "proof variable": (TEXT.replace("x*y", "x*_h"), "not a variable"),
    "control character": (TEXT.replace('"y"]', '"y\\u001b[2J"]'), "ASCII"),
    "look-alike": (TEXT.replace('"y"]', '"y", "\\u0445"]'), "ASCII"),
    "ragged": (TEXT.replace('["0", "1"]]', '["0"]]'), r"gram\[1\] must have 2"),
}


@pytest.mark.parametrize("name", DAMAGE)
def test_damage_is_named(path, name):
    text, message = DAMAGE[name]
    path.write_text(text)
    with pytest.raises(ms.ModelError, match=message) as caught:
        ms.Certificate.load(path)
    assert str(caught.value).isprintable() and len(str(caught.value)) < 300


def test_a_value_of_any_wrong_type_is_refused_or_fails():
    content = json.loads((FIXTURES / "v1_semi_infinite.json").read_text())
    seen = set()

    def visit(node, place):
        for key in list(node) if isinstance(node, dict) else range(len(node)):
            kind = (*place[-2:], key if isinstance(key, str) and key.isalpha() else "")
            original = node[key]
            for wrong in (None, True, "?", [[]], {"?": None}) if kind not in seen else ():
                node[key] = wrong
                try:
                    assert not ms.Certificate(json.dumps(content)).verify(), (place, key, wrong)
                except ms.ModelError:
                    seen.add(kind)
            node[key] = original
            if isinstance(original, dict | list):
                visit(original, kind)

    visit(content, ())
    assert len(seen) > 40


def test_binary_and_oversized_files(path):
    path.write_bytes(b"\x89PNG\xff\xfe")
    with pytest.raises(ms.ModelError, match="not Unicode"):
        ms.Certificate.load(path)
    os.truncate(path, MAX_BYTES + 1)
    with pytest.raises(ms.ModelError, match="larger than"):
        ms.Certificate.load(path)


def test_round_trips(path):
    original = ms.Certificate.load(FIXTURES / "v1_semi_infinite.json")
    original.save(path)
    for copy in (ms.Certificate.load(str(path)), pickle.loads(pickle.dumps(original))):
        assert copy.verify() and str(copy) == str(original)
        assert copy.point["b"] == 2 * copy.point["c"] >= 2
    assert repr(original) == "Certificate(maximum >= 11/10 = 1.1)"


@pytest.mark.parametrize("bound", ["1/3", "-2/3"])
@pytest.mark.parametrize("sense", ["minimize", "maximize"])
def test_the_printed_decimal_is_on_the_safe_side(bound, sense):
    text = TEXT.replace('"bound": "1"', f'"bound": "{bound}"').replace("maximize", sense)
    excess = Fraction(str(ms.Certificate(text)).split()[-1]) - Fraction(bound)
    assert 0 < excess * (1 if sense == "maximize" else -1) < 1e-20


def test_a_failed_save_keeps_the_old_file(path, monkeypatch):
    def disk_full(descriptor):
        raise OSError(28, "No space left on device")

    path.write_text("old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="proof.json"):
        ms.Certificate(TEXT).save(path)
    assert path.read_text() == "old" and list(path.parent.iterdir()) == [path]
    with pytest.raises(ms.ModelError, match="not a regular file"):
        ms.Certificate(TEXT).save(path.parent)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_keeps_the_mode(path, mode):
    path.write_text("old")
    path.chmod(mode)
    ms.Certificate(TEXT).save(path)
    assert path.stat().st_mode & 0o777 == mode and path.read_text() == TEXT


def test_exit_status(path, capsys):
    assert main(["verify", str(path)]) == 2
    path.write_text(TEXT[:-9])
    assert main(["verify", str(path)]) == 2
    assert capsys.readouterr().out == ""
    path.write_text(TEXT.replace('"bound": "1"', '"bound": "1/4"'))
    command = [sys.executable, "-m", "momentsip", "verify", str(path)]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 1 and run.stdout.startswith("NOT PROVED") and "1/4" not in run.stdout
