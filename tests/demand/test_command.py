import json

import pytest
from conftest import invoke
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import femcache
from femcache.case import read_case
from femcache.case.contents import content_case, fitted_case, list_contents
from femcache.demand import Demand, fit_demand, read_demand
from femcache.models import build_model
from femcache.placement import Knapsack
from femcache.report.demand import plot_popularity
from femcache.results.plots.style import literal
from femcache.support.errors import InputError

DOUBTFUL = "date,content,count\n01/02/2024,a,5\n02/01/2024,a,9\n03/01/2024,a,10\n"


@pytest.fixture
def no_figure(monkeypatch):
    """Drawing takes most of the command's time."""
    monkeypatch.setattr("femcache.report.demand.save_fit", lambda stem, fit: None)


def test_the_case_holds_the_fitted_catalogue(command, save, tmp_path):
    names = ["007", '"$\\x$ ""b"""', "=1+1"]
    rows = [f"{t},{n},{100 * (1 + t % 7) ** k}" for t in range(30) for k, n in enumerate(names)]
    file, out = save("\n".join(["day,content,count", *rows])), tmp_path / "out"
    options = ["--base", "udcn-2d", "--set", "time.horizon=2.0", "--top", 2, "-o", out]
    summary = command("demand", file, *options)
    assert (summary["requests"], summary["contents"]) == (56_500 + 11_500 + 3000, 3)
    assert summary == json.loads((out / "fit.json").read_text())
    assert {path.name for path in out.glob("[!.]*")} == {
        "case.toml",
        "fit.json",
        "fit.png",
        "fit.pdf",
    }
    case = read_case(out / "case.toml")
    assert (case.model["name"], case.time.horizon) == ("udcn", 2.0)
    contents = list_contents(case)
    assert [content.id for content in contents] == ["=1+1", '$\\x$ "b"']
    for content, fit in zip(contents, summary["fits"], strict=True):
        alone = content_case(case, content)
        build_model(alone)
        assert alone.states.popularity.mean == pytest.approx(fit["mean"], rel=1e-5)

    (out / "case.toml").write_text("edited")
    with pytest.raises(InputError, match="--force"):
        command("demand", file, "-o", out)
    assert (out / "case.toml").read_text() == "edited"


@pytest.mark.usefixtures("no_figure")
def test_each_node_is_fitted_alone(command, save, tmp_path):
    shares = {"north": (90, 10), "東": (5, 15), "west": (1, 0)}
    rows = [
        f"{day},{node},{video},{(day + 1) * count},{size},{video}{node}"
        for day in range(13)
        for node, counts in shares.items()
        for video, count, size in zip("ab", counts, (1000, 7), strict=True)
    ]
    file, out = save("\n".join(["day,pop,video,views,bytes,who", *rows])), tmp_path / "out"
    options = ["--cumulative", "--node", "pop", "--size", "bytes", "--user", "who", "-o", out]
    summary = command("demand", file, *options, "--force")
    assert (summary["requests"], summary["nodes"], summary["users"]) == (12 * 121, 3, 5)
    assert summary["bytes"] == 12 * (96 * 1000 + 25 * 7)
    assert [(fit["id"], fit["nodes"]) for fit in summary["fits"]] == [("a", 3), ("b", 2)]
    means = {
        node: {fit["id"]: round(fit["mean"], 9) for fit in part["fits"]}
        for node, part in summary["by_node"].items()
    }
    assert means == {"north": {"a": 0.9, "b": 0.1}, "東": {"b": 0.75, "a": 0.25}, "west": {"a": 1}}
    second = read_case(out / "nodes" / "2" / "case.toml")
    assert [content.id for content in list_contents(second)] == ["b", "a"]
    assert second.model["requests"] == 20
    assert read_case(out / "case.toml").model["requests"] == pytest.approx(121 / 3)


@pytest.mark.usefixtures("no_figure")
def test_the_case_has_the_rate_of_the_log_unless_the_user_sets_one(command, tmp_path):
    def written(name, *options):
        command("demand", "sample:zipf", "--top", 1, "-o", tmp_path / name, *options)
        return read_case(tmp_path / name / "case.toml")

    case = written("default")
    assert (case.model["requests"], case.time.unit) == (4800 / 60, "day")
    case = written("set", "--set", "model.requests=7.0", "--period", "6h")
    assert (case.model["requests"], case.time.unit) == (7, "6h")
    assert written("own", "--base", tmp_path / "set" / "case.toml").model["requests"] == 7


DAY = 86400


@pytest.mark.parametrize(
    ("times", "period", "rate"),
    [
        (range(DAY // 2, 3 * DAY // 2, 60), "1d", 1440),  # one day, in two periods
        ([*range(0, 30 * DAY, 3600), *range(40 * DAY, 70 * DAY, 3600)], "1d", 24),  # an outage
        (range(0, 1000 * DAY, 4 * DAY), "1d", 0.25),  # so quiet that most days are empty
    ],
)
def test_the_rate_is_over_the_time_that_was_recorded(times, period, rate):
    demand = Demand.from_rows(["a"], times, [0] * len(times), dated=True)
    assert fit_demand(demand, period).rate == pytest.approx(rate, rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["movietweetings_60K_ratings.dat", "nasa_http_19950801.tsv"])
def test_a_real_log_fills_a_knapsack_without_options(cli, real_data, tmp_path, name):
    cli("demand", real_data / name, "--top", 8, "-o", tmp_path)
    catalogue = femcache.solve(tmp_path / "case.toml", tmp_path / "run")
    knapsack = Knapsack(catalogue, 3 * catalogue.case.model["file_size"], slots=10)
    storage = [[catalogue[each].mean("storage", 0.0) for each in knapsack.ids]]
    for slot in range(10):
        popularity = [catalogue[each].mean("popularity", slot / 10) for each in knapsack.ids]
        storage, _ = knapsack.step(slot, storage, popularity=popularity)
    assert storage.sum() == pytest.approx(3, abs=0.01)


def test_a_wide_table_may_have_a_row_for_each_node(read):
    text = "date,pop,a,b\n2024-01-01,x,1,2\n2024-01-01,y,4,\n2024-01-02,x,3,1\n2024-01-02,y,5,6\n"
    part = read(text, node="pop").at_node("y")
    assert (part.ids, part.totals.tolist()) == (("a", "b"), [9, 6])
    assert part.bin().observed.tolist() == [[True, False], [True, True]]


def test_every_command_says_which_columns_it_used(command, save):
    file = save("when,op,lbn\n" + "".join(f"{row},r,{row % 4}\n" for row in range(9)))
    caches = ["--set", "tiers.0.cache=1", "--set", "tiers.1.cache=1"]
    tiers = ["tiers", "tiers-paper", *caches, "--set", f"popularity={{demand='{file}'}}"]
    for arguments in (["demand", file], tiers):
        reading = command(*arguments)["reading"]
        assert (reading["time"], reading["content"]) == ("when", "lbn")


@pytest.mark.filterwarnings("error")
def test_an_id_that_cannot_be_drawn_is_a_number_with_a_key(read):
    names = ["Москва", "東京", "/videos/" + "a" * 40, "no. 1"]
    rows = [f"{t},{name},{9 - rank}" for t in range(3) for rank, name in enumerate(names)]
    fit = fit_demand(read("\n".join(["time,content,count", *rows])))
    canvas = FigureCanvasAgg(Figure())
    for axes, name in zip(canvas.figure.subplots(4), names, strict=True):
        plot_popularity(axes, fit, name)
    canvas.draw()  # warns of a missing glyph
    titles = [axes.get_title().removeprefix("Content ") for axes in canvas.figure.axes]
    assert titles == ["Москва", "no. 2", "no. 3: /videos/…" + "a" * 15, "no. 4"]
    assert "fit.json" in canvas.figure.get_supxlabel()
    assert [(f["number"], f["id"]) for f in fit.summary()["fits"]] == list(enumerate(names, 1))
    assert literal("mesh 東$") == r"mesh \u6771\$"


def test_the_report_says_what_was_frozen():
    text = invoke(["demand", "sample:zipf", "--period", "2w"]).stdout
    assert "4,800" in text
    assert "requests a period" in text
    assert "too short: frozen" in text


def test_ambiguous_dates_give_only_what_does_not_depend_on_them(cli, command, save, tmp_path):
    file = save(DOUBTFUL)
    done = cli("demand", file, "--json")
    summary = json.loads(done.stdout)
    assert (summary["requests"], summary["contents"], summary["fits"]) == (24, 1, [])
    assert summary["reading"]["count"] == "count"
    assert "--time-format" in done.stderr
    for options in (["--cumulative"], ["-o", tmp_path / "out"]):
        with pytest.raises(InputError, match="ambiguous"):
            command("demand", file, *options)


@pytest.mark.slow
def test_nothing_is_written_from_bad_input(cli, save, tmp_path):
    out = tmp_path / "out"
    file = save("time,content,count\n1,a,0\n2,b,0\n")
    assert "every count is 0" in cli("demand", file, "-o", out, code=2).stderr
    bad = ["--set", "model.sinr=-1.0"]
    assert "model.sinr" in cli("demand", "sample:zipf", *bad, "-o", out, code=2).stderr
    assert not out.exists()
    assert "cannot write" in cli("demand", "sample:zipf", "--top", 1, "-o", file, code=2).stderr


@pytest.mark.parametrize(("encoding", "line_end"), [("utf-8-sig", "\n"), ("utf-16", "\r\n")])
def test_a_case_and_its_fit_saved_on_windows_read_the_same(tmp_path, encoding, line_end):
    fit = fit_demand(read_demand("sample:two-scale"), top=2)
    texts = {
        "case.toml": fitted_case(read_case("fran-2d"), fit),
        "fit.json": json.dumps(fit.summary()),
    }
    found = []
    for options in ({}, {"encoding": encoding, "newline": line_end}):
        for name, text in texts.items():
            (tmp_path / name).write_text(text, **options)
        case = read_case(tmp_path / "case.toml")
        found.append((case.tables(), list_contents(case)))
    assert found[0] == found[1]


@pytest.mark.slow
def test_two_commands_solve_the_categories_of_youtube(cli, real_data, tmp_path):
    options = ["--cumulative", "--group", "category_id", "--time-format", "%y.%d.%m"]
    cli("demand", real_data / "youtube_trending_CA.csv", *options, "-o", tmp_path)
    cli("solve", tmp_path / "case.toml", "-o", tmp_path / "run", ranks=2)
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert (summary["converged"], summary["solved"], summary["ranks"]) == (True, 17, 2)
