"""The commands `list` and `export`."""

from dataclasses import replace
from pathlib import Path

import pytest
from click.testing import CliRunner

from stabjax import Collision, CrossSections, load
from stabjax.cli import saved as export_command
from stabjax.cli.listing import listing

TESTS = Path(__file__).parents[1]
CASES = TESTS / "files" / "cases"


def listed(name, *flags):
    outcome = CliRunner().invoke(listing, [str(CASES / name), *flags], catch_exceptions=False)
    return [" ".join(line.split()) for line in outcome.output.splitlines()]


def test_a_list_names_what_can_be_used_and_what_cannot():
    assert listed("analysing-power.x4") == [
        "subentry collision energy points holds",
        "002 p + 58Ni 40 MeV 16 differential cross sections, analysing powers",
    ]
    assert "cannot be used: Legendre coefficients" in listed("legendre.x4")[2]
    assert "1 row left out" in listed("zero-value.x4", "--notes")[2]
    assert "--projectile and --target" in listed("sfresco.search")[2]


def test_a_table_is_written_beside_the_input_but_replaces_no_other(tmp_path, monkeypatch):
    result = load(TESTS / "reference" / "result-format-1-absorbing-layers.json")
    data = (CrossSections([30.0], [1.0], collision=Collision("n", "40Ca", 14.0)),)
    monkeypatch.setattr(export_command, "set_up_jax", lambda: None)
    monkeypatch.setattr(export_command, "load_result", lambda _: replace(result, data=data))
    arguments, table = ["r.json", "--to", "fresco", "-o", str(tmp_path / "in")], tmp_path / "fort.4"
    CliRunner().invoke(export_command.export, arguments, catch_exceptions=False)
    assert table.read_text().startswith("stabjax: the central potential")
    table.write_text("mine")
    with pytest.warns(UserWarning, match="belongs to another input"):
        CliRunner().invoke(export_command.export, arguments, catch_exceptions=False)
    assert table.read_text() == "mine"


def test_an_export_goes_to_a_file(tmp_path, monkeypatch):
    monkeypatch.setattr(export_command, "set_up_jax", lambda: None)  # the tests have set it up
    result, path = TESTS / "reference" / "result-format-1-carbon.json", tmp_path / "elastic.in"
    arguments = [str(result), "--to", "fresco", "-o", str(path)]
    CliRunner().invoke(export_command.export, arguments, catch_exceptions=False)
    assert "namep='12C'" in path.read_text()
    assert list(tmp_path.iterdir()) == [path]
