"""The verdict in words: what was measured, on what audio, and what to expect. Older reports lack some of it."""

from __future__ import annotations

from .schema import Basis, HarderSpeech, Quality, Report
from .wording import minutes, points, wanted_layers

MEASURE_WORDS = {
    "word errors": "WER",
    "character errors": "CER",
    "token errors": "token error rate",
    "errors": "error rate",
}
BASIS_WORDS: dict[Basis, str] = {
    "labels": "counted against your labels",
    "confidence": "estimated from the teacher's confidence, since the audio has no labels",
    "shift": "estimated by comparing the student with the teacher hearing each clip 5 ms later",
    "codebook": "counted in your own units",
    "disagreement": "bounded by all that differs from the teacher",
}
SPEAKER_WORDS = {
    True: ", from speakers that the student never heard",
    False: ", from speakers that the student also learnt from",
    None: "",
}
HARDER_WORDS = {"noisy": "in noise", "8_khz": "at 8 kHz"}
LOST_SPEAKERS = 5.0  # points of identification, beyond the probe's own noise


def measure_words(measure: str) -> str:
    return MEASURE_WORDS.get(measure, measure)


def quality_sentence(quality: Quality) -> str:
    """The verdict, and the figures behind it."""
    sentences = [f"Verdict: {quality['verdict']}.", _loss_sentence(quality)]
    audio = f"{quality['clips']} held-out clips" + (
        f" ({quality['minutes']:g} minutes)" if "minutes" in quality else ""
    )
    basis = BASIS_WORDS[quality["basis"]] if "basis" in quality else "measured"
    sentences.append(f"That is {basis}, on {audio}{SPEAKER_WORDS[quality['unseen_speakers']]}.")
    if "reason" in quality:
        sentences.append(f"Nothing more can be shown, because {quality['reason']}.")
    elif "minutes_needed" in quality:
        sentences.append(f"It would take about {minutes(quality['minutes_needed'])} of held-out audio to decide.")
    elif "limits" in quality:
        sentences.append(f"Good is a loss of at most {points(quality['limits'][0])}.")
    if check := quality.get("checked"):
        outcome = (
            "which is more than was estimated, and so is the figure above"
            if check["overrules"]
            else "which allows the estimate"
        )
        sentences.append(f"The {check['clips']} clips that have labels show a loss of {check['loss']:.1f}, {outcome}.")
    if "left_out" in quality:
        sentences.append(
            f"{quality['left_out']} more clips were left out: the teacher cannot spell or give their labels."
        )
    if "labels_unused" in quality:
        sentences.append(f"The labels are not used: {quality['labels_unused']}.")
    return " ".join(sentences)


def _tenths(value: float) -> str:
    return f"{round(value, 1) + 0.0:.1f}"  # without "-0.0"


def _interval_words(interval: list[float]) -> str:
    low, high = map(_tenths, interval)
    return f"(95% interval {low} to {high})"


def _loss_sentence(quality: Quality) -> str:
    loss = _tenths(quality["loss"])
    interval = _interval_words(quality["interval"])
    measure = measure_words(quality["measure"])
    basis = quality.get("basis")
    if basis == "labels":
        errors = f"{quality['student']:.1f}% for the student and {quality['teacher']:.1f}% for the teacher"
        return f"{measure[0].upper()}{measure[1:]}: {errors}, a loss of {loss} points {interval}."
    if basis == "confidence":
        return f"Expect the student's {measure} to be about {loss} points above the teacher's {interval}."
    if basis == "shift":
        return f"Expect a task on its features to lose about {loss} points {interval}, in {quality['state']} at worst."
    if basis == "disagreement":
        return f"The student's {measure} is at most {loss} points above the teacher's {interval}."
    return f"{measure[0].upper()}{measure[1:]}: {loss}% {interval}."


def verdict_sentence(report: Report) -> str:
    """The verdict of a run; empty without a teacher."""
    quality = report.get("quality")
    if not quality:
        return ""
    export = report.get("export")
    of_export = f" These figures are of {export['file']}, in {export['precision']}." if export else ""
    return quality_sentence(quality) + of_export


def harder_speech_sentence(report: Report) -> str:
    """The same kind of loss on harder copies of the audio; empty for a report that does not say."""
    harder = report.get("harder_speech", {})
    quality = report.get("quality")
    if quality and any(figures.get("basis") == "shift" for figures in harder.values()):
        return _harder_features(harder, quality["limits"][0])
    parts = [_harder(HARDER_WORDS[kind], figures) for kind, figures in harder.items()]
    return f"On harder copies of a few of those clips, the loss {', and '.join(parts)}." if parts else ""


def _harder_features(harder: dict[str, HarderSpeech], good: float) -> str:
    """Say where a bare encoder's features drift. The yardstick's points hold only near the calibration audio."""
    drifting = [HARDER_WORDS[kind] for kind, figures in harder.items() if figures["loss"] > good]
    if not drifting:
        return f"Its features stay close to the teacher's {' and '.join(HARDER_WORDS.values())} too."
    return (
        f"Its features lie further from the teacher's {' and '.join(drifting)}, at a cost that was not measured. "
        "If it will meet such audio, give some in --data."
    )


def _harder(condition: str, figures: HarderSpeech) -> str:
    if figures.get("basis") == "disagreement":
        return f"cannot be estimated {condition}, where the teacher is too unsure"
    return f"is about {_tenths(figures['loss'])} points {condition} {_interval_words(figures['interval'])}"


def drop_in_sentence(report: Report) -> str:
    """What the student may stand in for. Only what the verdict covers is called a drop-in."""
    if "drop_in" not in report:
        return ""
    quality = report.get("quality")
    words = "A drop-in for" if quality and quality["verdict"] == "good" else "The same interface as"
    evaluated = quality.get("evaluated", []) if quality else []
    states = [name for name in evaluated if name != "head"]
    if report["task"] and not (report["drop_in"] and states):
        others = "were not evaluated" if report["drop_in"] else "were not held to the teacher's"
        return (
            f"{words} the teacher at its task head's outputs. Its hidden states {others}, so refit whatever reads them."
        )
    if not report["drop_in"]:
        return (
            "Not a drop-in for the teacher's features: its hidden states have another shape or lie in a space of their "
            "own, so refit whatever reads them."
            + " They were compared through the best linear projection."
            * bool(quality)
        )
    if wanted := wanted_layers(report):
        head = " and its task head's outputs" * ("head" in evaluated)
        return (
            f"{words} the teacher's hidden_states at {wanted}{head}. The other states were not held to the teacher's."
        )
    if states == ["last_hidden_state"]:
        return f"{words} the teacher's last_hidden_state. Its other hidden states were not evaluated."
    return f"{words} the teacher: its hidden states have the teacher's number, rate and width, in its space."


def speakers_sentence(report: Report) -> str:
    """Which hidden states keep speaker identity; empty where that was not measured."""
    scores = {state["state"]: state["speakers"] for state in report.get("states", ()) if state["speakers"]}
    if not scores:
        return ""
    best = max(scores, key=lambda name: scores[name][0])
    theirs, ours = scores[best]
    kept = f"Speakers are told apart best in {best}: {ours:.0f}% right, and {theirs:.0f}% for the teacher."
    lost = {name: teacher - student for name, (teacher, student) in scores.items() if teacher - student > LOST_SPEAKERS}
    if not lost:
        return f"{kept} No state has lost speaker identity."
    names = ", ".join(lost).replace("], hidden_states[", ", ")
    return f"{kept} Speaker identity is partly lost in {names}, by up to {max(lost.values()):.0f} points."
