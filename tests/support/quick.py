"""Less of the work that every run repeats, and that most tests are not about."""

from matplotlib.figure import Figure

from hf_speech_compress import devices
from hf_speech_compress.evaluation import pictures
from hf_speech_compress.pipeline import clock
from hf_speech_compress.pruning.methods.one_shot import search

time_in_turn, kept_units_picture = devices.time_in_turn, pictures.kept_units_picture
MAX_TRIALS = search.MAX_TRIALS
# Between them they have every stage, objective and pruner. What is slow to try on all recipes is tried on these.
DISTINCT_RECIPES = (
    *("fast", "dphubert", "skill-warm", "combined", "weight-pruning"),
    *("distilhubert", "armhubert", "star", "lighthubert", "melhubert"),
)


def shorten_runs(setattr=setattr):
    setattr(search, "MAX_TRIALS", 0)
    setattr(search, "MIN_TRIAL_SECONDS", 8.0)
    setattr(clock, "JUDGING", {**clock.JUDGING, "harder": (4.0, 4.0, 0.005), "similarity": (10.0, 10.0, 0.002)})
    setattr(devices, "time_in_turn", lambda rivals, device, *limits: time_in_turn(rivals, device, rounds=1))
    setattr(pictures, "kept_units_picture", lambda *units: Figure((0.1, 0.1)))
