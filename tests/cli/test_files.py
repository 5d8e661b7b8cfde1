"""The commands `list` and `export`."""

import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from click.testing import CliRunner

from stabjax import Collision, CrossSections, InputError, load, save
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


def test_a_list_gives_an_excitation_function_one_row_with_its_range():
    row = "002 n + 56Fe 8:45 MeV (6 energies) 6 total cross sections"
    assert listed("total-cross-section.x4", "--observables", "total")[1:] == [row]
    assert "12:30 MeV (3 " in listed("total-cross-section.x4", "--energy=9:40", "--thin=35%")[1]
    with pytest.raises(InputError, match="leave out --observables"):
        listed("total-cross-section.x4", "--observables", "reaction")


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


@pytest.mark.parametrize(
    "name", ["one-wave.csv", "workbook.xlsx", "tabular.tex", "momentum.x4", "potential.dat"]
)
def test_no_output_replaces_data(run, name):
    result = TESTS / "reference" / "result-format-1-carbon.json"
    shutil.copy(CASES / name, "renamed")
    for line in (f"export {result} --to csv", f"invert {CASES / 'zero-value.x4'}"):
        status, _, message = run(line, "-o", "renamed")
        assert status == 2 and "would be lost" in message
    with pytest.raises(InputError, match="would be lost"):
        save(load(result), "renamed")
    assert Path("renamed").read_bytes() == (CASES / name).read_bytes()


@pytest.mark.parametrize("form", ["csv", "latex", "fresco"])
def test_an_export_replaces_an_earlier_one_but_no_result(run, form):
    for name in ("a.json", "b.json"):
        shutil.copy(TESTS / "reference" / "result-format-1-carbon.json", name)
    statuses = [run(f"export a.json --to {form} -o {name}")[0] for name in ("x", "x", "b.json")]
    assert statuses == [0, 0, 2]
    Path("x").chmod(0o444)
    assert "read-only" in run(f"export a.json --to {form} -o x")[2]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_export_does_not_replace_the_table_that_was_fitted(run):
    result = TESTS / "reference" / "format-3" / "tabulated.json"
    table = load(result).space.formula.function.table
    rows = zip(table.r.tolist(), table.values.real.tolist(), strict=True)
    Path("folded.csv").write_text("r (fm),real (MeV)\n" + "".join(f"{r},{u}\n" for r, u in rows))
    assert "fitted from" in run(f"export {result} --to csv -o folded.csv")[2]
