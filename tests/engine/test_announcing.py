"""A job that takes a while says first what it does, and its bar moves."""

import re

import networkx as nx

import loopy_dist as ld
from loopy_dist.engine import driver, sizing
from loopy_dist.engine.status import progress_bar
from loopy_dist.storage.location import Location

GRAPH = nx.karate_club_graph()


def test_a_forecast_comes_first_unless_it_is_short(monkeypatch, capsys):
    monkeypatch.setattr(driver, "_LATE_SECONDS", 1e9)
    ld.effective_resistance(GRAPH)
    assert "take" not in capsys.readouterr().err
    monkeypatch.setattr(sizing, "_NOTICE_SECONDS", 0)
    ld.effective_resistance(GRAPH)
    assert re.search(r"should take roughly .* s on \d+ threads?, by exact", capsys.readouterr().err)


def test_a_job_that_outlasts_its_forecast_says_so_once(monkeypatch, capsys):
    monkeypatch.setattr(driver, "_LATE_SECONDS", 0)
    monkeypatch.setattr(driver, "_WATCH_SECONDS", 1e-4)
    ld.matrix_function(GRAPH, "exp", method="kpm", local=True)
    assert capsys.readouterr().err.count("By kpm, this takes longer than was forecast") == 1


def test_the_bar_moves_before_any_point_is_done(tmp_path, capsys):
    ld.effective_resistance(GRAPH, store=tmp_path / "run")
    with progress_bar(True, Location.parse(tmp_path / "run")) as show:
        for elapsed, left in (1, 9), (5, 5), (6, 20), (9, None):
            show({"state": "running", "seconds_elapsed": elapsed, "seconds_left": left})
        show({"state": "finished", "points_done": 1})
    shares = list(dict.fromkeys(map(int, re.findall(r"(\d+)%\|", capsys.readouterr().err))))
    assert shares[:3] == [0, 10, 50] and shares == sorted(shares) and shares[-1] == 100
    assert len(shares) == 6
