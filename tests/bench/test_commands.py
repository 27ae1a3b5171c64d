import sys

import pytest
from click.testing import CliRunner

from kndb_cli.bench_claims import claims
from kndb_cli.bench_speed import speed
from kndb_harness.errors import InputError
from kndb_harness.store import load_results

CLAIMS = """item;source;value;kind;truth
France;atlas;Paris;measured;Paris
France;blog;Lyon;derived;
Peru;atlas;Cusco;measured;Lima
"""


def test_claims_scores_a_users_file(tmp_path):
    path = tmp_path / "<b>capitals.csv"
    path.write_text(CLAIMS)
    arguments = ["--csv", path, "--systems", "paper,pg_conf", "--out", tmp_path, "--markdown"]
    done = CliRunner().invoke(claims, list(map(str, arguments)), catch_exceptions=False)
    assert "| paper | 0.500 | 0.500 | 0.500 | 0.500 |\n| pg_conf | 0.000 |" in done.stdout
    assert done.stdout == (tmp_path / "tables.md").read_text()
    assert "&lt;b&gt;capitals.csv" in (tmp_path / "index.html").read_text()
    assert all(target.library_sha256 for target in load_results(tmp_path).targets)


def test_speed_reports_each_bar(tmp_path):
    arguments = "--parts load,large --systems heap,hardened --rows 100 --rounds 1 --no-fsync --out"
    done = CliRunner().invoke(speed, [*arguments.split(), str(tmp_path)], catch_exceptions=False)
    loads, large, bars = load_results(tmp_path).sections[0].tables
    assert [row[2] for row in loads.rows] == ["pg_heap", "hardened"] * 2
    assert [row[2] for row in large.rows] == ["committed"] * 4
    assert [row[-1] in ("met", "MISSED") for row in bars.rows] == [True] * 6
    assert "COPY against heap" in done.stdout


@pytest.mark.parametrize("option", ["--theta=1", "--theta=nan", "--clients=8,0", "--parts=mix,all"])
def test_a_bad_option_is_a_usage_error(option):
    assert CliRunner().invoke(speed, [option]).exit_code == 2


def test_an_unknown_system_lists_the_known_ones():
    with pytest.raises(InputError, match="The systems are paper, hardened"):
        CliRunner().invoke(claims, ["--systems", "oracle"], catch_exceptions=False)


def test_a_benchmark_that_needs_scipy_says_how_to_get_it(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "scipy.special", None)
    with pytest.raises(InputError, match=r"needs SciPy.*\[bench\]"):
        claims.main(["--out", str(tmp_path)], standalone_mode=False)
