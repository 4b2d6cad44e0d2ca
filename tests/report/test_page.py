import base64
import csv
import html
import io
import re
from pathlib import Path

import pymatching
import pytest
import stim
from lab import events, memory, scaled, stims_dem

from stim_insitu import InputError, check, fit, predict, report
from stim_insitu._command.main import main

AWKWARD = Path(__file__).parents[1] / "awkward"
PRIOR = memory(p=0.01)
TRUTH = scaled(PRIOR, lambda _, where: 8 if where == [[3, 3], [2, 2]] else 1)


def words(page, section=None):
    """The text that a reader sees, in the header or in a section."""
    pattern = f'<section id="{section}">.*?</section>' if section else "<header>.*?</header>"
    return " ".join(
        html.unescape(re.sub("<[^>]*>", " ", re.search(pattern, page, re.S)[0])).split()
    )


def saved(page, name):
    data = re.search(f'base64,([^"]*)" download="{name}"', page)[1]
    return list(csv.DictReader(io.StringIO(base64.b64decode(data).decode())))


@pytest.mark.filterwarnings("ignore:The shots do not agree")
def test_the_page_finds_a_bad_coupler_and_a_stray_correlation():
    shots = events(TRUTH, 30_000)
    shots[::50, [1, 22]] ^= True
    result = fit(PRIOR, shots)
    prediction = predict(result, seed=1)
    page = report(check(result, shots), title="Monday", prediction=prediction)
    site = result.unusual_sites[0]
    assert site["qubits"] == [10, 9] and page.isascii()
    assert re.search(
        r"Monday 30,000 shots.*Do not agree.* times DEPOLARIZE2 q10 \(3, 3\) q9 ", words(page)
    )
    tip = re.search(
        r"qubit 9 at \(2, 2\) and qubit 10 at \(3, 3\): (\S+) ± (\S+) \[(\w+)\]",
        words(page, "chip"),
    )
    assert float(tip[1]) == pytest.approx(0.08, rel=0.25)
    assert float(tip[1]) == pytest.approx(site["probability"], rel=0.01)
    assert (float(tip[2]), tip[3]) == (pytest.approx(site["stderr"], rel=0.06), site["decided_by"])
    stray = saved(page, "unmodelled.csv")[0]
    assert (stray["detectors"], float(stray["probability"])) == (
        "1 22",
        pytest.approx(0.02, rel=0.4),
    )
    assert "D1 D22" in words(page, "unmodelled")
    assert f"{prediction.logical_error_rate:.3g} per shot" in words(page, "budget")
    assert prediction.budget.sites[0].qubits == (10, 9)
    assert "DEPOLARIZE2 q10 (3, 3) q9 (2, 2)" in words(page, "budget")
    assert page.index("<section") == page.index('<section id="retune">') < page.index('"cards"')
    first = re.search(r"Decided by (.*?) DEPOLARIZE2 (\S+) ±", words(page, "retune"))
    assert first[1] == "two-qubit gate on q10 (3, 3) and q9 (2, 2)"
    assert float(first[2]) == pytest.approx(100 * prediction.retune[0]["gain"], abs=0.5)
    assert all(name in words(page, "operations") for name in ("measurement", "reset", "idle"))
    assert "counted" not in words(page)
    assert "The model is fault tolerant" in words(page, "learnability")
    assert len(saved(page, "sites.csv")) == len(result.sites)
    assert page.count('class="absent"') == 0


def test_users_text_stays_text():
    tags = ["=1+1", "<script>alert(1)</script>", "$\\Bfrac{$ 量子 `x`"]
    lines = [f"X_ERROR[{tag}](0.1) {k}\nM {k}\nDETECTOR rec[-1]" for k, tag in enumerate(tags)]
    circuit = stim.Circuit("\n".join(lines))
    result = fit(circuit, events(circuit, 500))
    page = report(result, title="<i>\udcff\x00.stim")
    assert "<script" not in page and "<i>" not in page
    assert r"<i>\udcff\x00.stim" in words(page)
    for shown in ("[=1+1]", "[<script>alert(1)</script>]", "[$\\frac{$ 量子 `x`]"):
        assert f"X_ERROR{shown}" in words(page, "kinds")
    assert [row["tag"] for row in saved(page, "sites.csv")][:2] == ["'=1+1", tags[1]]
    assert report(result, title="<i>\udcff\x00.stim") == page

    assert "so they are arranged" in words(page, "chip")
    assert "Put TICK instructions" in words(page, "layers")
    assert "stim-insitu check" in words(page, "unmodelled")
    assert "no observables" in words(page, "budget")


def test_a_dem_gets_a_map_of_its_detectors_and_a_budget_of_its_own():
    dem = stims_dem(PRIOR)
    result = fit(dem, events(TRUTH, 3000), solver="analytic")
    page = report(result)
    assert "detectors at (2, 2)" in words(page, "chip")
    assert "time coordinate" in words(page, "layers")
    rate = float(re.search(r"pymatching.* rate of (\S+) per shot", words(page, "budget"))[1])
    assert rate == pytest.approx(predict(result.dem, precision=0.03).logical_error_rate, rel=0.15)


@pytest.mark.filterwarnings("ignore::stim_insitu.InsituWarning")
@pytest.mark.parametrize(
    ("name", "section", "expected"),
    [
        ("fully_mixed.stim", "learnability", "1 class(es) are saturated"),
        ("same_syndrome.dem", "learnability", "not fault tolerant"),
        ("cancelling.dem", "layers", "no time coordinate"),
    ],
)
def test_awkward_models_are_told_as_they_are(name, section, expected):
    text = (AWKWARD / name).read_text()
    if name.endswith("dem"):
        source = stim.DetectorErrorModel(text)
        shots = source.compile_sampler(seed=1).sample(2000)[0]
    else:
        source = stim.Circuit(text)
        shots = events(source, 2000)
    page = report(fit(source, shots))
    assert expected in words(page, section)
    assert not re.search(r"\b(nan|inf)\b", re.sub(r'base64,[^"]*', "", page))


def test_a_prediction_that_did_not_converge_gives_bounds_and_no_budget():
    dem = stim.DetectorErrorModel("error(1e-4) D0 L0\nerror(1e-4) D0 D1\nerror(1e-4) D1")
    result = fit(dem, dem.compile_sampler(seed=1).sample(10_000)[0])
    with pytest.warns(match="not converged"):
        prediction = predict(result, method="direct", max_decodes=1000, seed=1)
    page = report(result, prediction=prediction)
    assert "Bounds only" in words(page)
    assert "has no budget, since the estimate has not converged" in words(page, "budget")
    with pytest.raises(InputError, match="must be the result of predict"):
        report(result, prediction=0.1)
    with pytest.raises(InputError, match="its own decoder"):
        report(result, prediction=prediction, decoder="bposd")
    with pytest.raises(InputError, match="needs observable_flips"):
        report(result, detection_events=[[0, 0]])
    with pytest.raises(InputError, match="result of fit or of check"):
        report(dem)


def test_a_large_unmatchable_model_gets_images_and_no_slow_budget():
    body = "detector(0, 0) D0\nerror(0.01) D0 D1\nerror(0.01) D0 D1 D2 L0\nshift_detectors(1) 1"
    dem = stim.DetectorErrorModel(f"repeat 3100 {{\n{body}\n}}")
    page = report(fit(dem, dem.compile_sampler(seed=1).sample(1000)[0], solver="analytic"))
    assert "BP+OSD needs more than the few seconds" in words(page, "budget")
    assert "3,102 detectors are too many to arrange" in words(page, "chip")
    assert page.count("<use") < 1000 and "data:image/png" in page


@pytest.mark.parametrize("command", ["fit", "check"])
def test_the_commands_count_failures_under_the_decoder(command, tmp_path, capsys):
    dem = stim.DetectorErrorModel("error(0.05) D0 L0\nerror(0.1) D0 D1\nerror(0.15) D1")
    shots, flips, _ = dem.compile_sampler(seed=1).sample(4000)
    model, out = tmp_path / "monday.dem", tmp_path / "r.html"
    dem.to_file(model)
    flags = [command, "--dem", str(model)]
    for flag, bits in (("in", shots), ("obs_in", flips)):
        path = str(tmp_path / f"{flag}.01")
        stim.write_shot_data_file(data=bits, path=path, format="01", num_measurements=bits.shape[1])
        flags += [f"--{flag}", path]
    # Sinter's vacuous decoder never predicts a flip.
    matched = (pymatching.Matching(dem).decode_batch(shots) != flips).sum()
    more, failures = (["--decoder", "vacuous"], flips.sum()) if command == "fit" else ([], matched)
    assert main(command_line_args=[*flags, *more, "--report_out", str(out)]) == 0
    page = out.read_text()
    assert re.search(rf"predicted .* counted .*; {failures} of 4,000 shots: agrees", words(page))
    assert "<h1>monday.dem</h1>" in page and tmp_path.name not in page
    assert main(command_line_args=[*flags, "--decoder", "vacuous"]) == 2
    assert "--decoder has no effect without --report_out" in capsys.readouterr().err
    assert main(command_line_args=[*flags, "--decoder", "nope", "--report_out", str(out)]) == 2


@pytest.mark.filterwarnings("ignore:Post-selection")
def test_a_postselected_fit_is_predicted_and_counted_in_the_kept_shots():
    dem = stim.DetectorErrorModel(
        "error(0.2) D0 L0\nerror(0.3) D0\nerror(0.1) D1\nerror(0.05) D1 L0"
    )
    shots, flips, _ = dem.compile_sampler(seed=1).sample(4000)
    kept = ~shots[:, 0]
    result = fit(dem, shots[kept], postselection_mask=[True, False])
    page = report(result, detection_events=shots[kept], observable_flips=flips[kept])
    # Kept shots flip L0 with probability 0.137, and all shots with 0.23.
    assert float(re.search(r"predicted (\S+)", words(page))[1]) == pytest.approx(0.137, abs=0.03)
    assert "that post-selection keeps" in words(page, "budget")
