"""Less of the work that every run repeats, and that most tests are not about."""

from types import SimpleNamespace

from matplotlib.figure import Figure

from hf_speech_compress import devices
from hf_speech_compress.evaluation import pictures, timing
from hf_speech_compress.pipeline import measuring, report

time_in_turn, kept_units_picture = devices.time_in_turn, pictures.kept_units_picture
curves_picture = pictures.curves_picture
# Between them they have every stage, objective and pruner. What is slow to try on all recipes is tried on these.
DISTINCT_RECIPES = (
    *("fast", "dphubert", "skill-warm", "combined", "weight-pruning"),
    *("distilhubert", "armhubert", "star", "lighthubert", "melhubert"),
)


def shorten_runs(setattr=setattr):
    setattr(devices, "gc", SimpleNamespace(collect=lambda: None))
    setattr(measuring, "HARDER_SECONDS", 2.0)
    setattr(measuring, "TIMED_SECONDS", 2.0)
    setattr(report, "SIMILARITY_SECONDS", 8.0)
    setattr(timing, "MOST_ROUNDS", 1)
    setattr(devices, "time_in_turn", lambda rivals, device, *limits: time_in_turn(rivals, device, rounds=1))
    setattr(pictures, "kept_units_picture", lambda *units: Figure((0.1, 0.1)))
    setattr(pictures, "curves_picture", lambda *curves: Figure((0.1, 0.1)))
