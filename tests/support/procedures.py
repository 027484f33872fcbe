"""A generated theatre log whose many procedure names share their words."""

import numpy as np
import pandas as pd

SIDES = ["", "left", "right", "bilateral"]
APPROACHES = ["", "open", "laparoscopic", "robotic", "endoscopic", "percutaneous", "revision", "partial", "total"]
ACTIONS = ["excision", "repair", "biopsy", "replacement", "drainage", "reconstruction", "exploration", "fixation"]
ACTIONS += ["resection", "release", "ablation", "fusion", "bypass", "dilation", "debridement", "decompression"]
SITES = ["knee", "hip", "shoulder", "elbow", "wrist", "ankle", "spine", "femur", "tibia", "hand", "foot", "jaw"]
SITES += ["colon", "rectum", "stomach", "liver", "pancreas", "spleen", "kidney", "bladder", "ureter", "prostate"]
SITES += ["uterus", "ovary", "breast", "thyroid", "lung", "trachea", "aorta", "carotid", "sinus", "tonsil", "retina"]
SITES += ["cornea", "scalp", "tendon", "nerve", "hernia", "gallbladder", "oesophagus"]
EXTRAS = ["", "with graft", "with implant", "with mesh", "under sedation", "with imaging", "and washout"]
# Each part of a name, and the standard deviation of its words' effects on log duration.
PARTS = [(SIDES, 0.05), (APPROACHES, 0.15), (ACTIONS, 0.25), (SITES, 0.25), (EXTRAS, 0.12)]


def generate_theatre_log(jobs=4000, *, names=1000, meaningful=True, seed=0):
    """Days of 5 jobs, with `day`, `procedure`, `minutes` and the true `median`.

    A name's log duration is the sum of its words' effects and a part of its own. The names follow
    Zipf's law, so many are rare. Unless the words are `meaningful`, those sums are dealt to the names at random.
    """
    rng = np.random.default_rng(seed)
    sizes = [len(words) for words, _ in PARTS]
    choices = np.unravel_index(rng.choice(np.prod(sizes), names, replace=False), sizes)
    spelt = [np.array(words)[chosen] for (words, _), chosen in zip(PARTS, choices, strict=True)]
    titles = np.array([" ".join(filter(None, words)).capitalize() for words in zip(*spelt, strict=True)])
    effects = rng.normal(0, 0.1, names)
    for (words, deviation), chosen in zip(PARTS, choices, strict=True):
        effects += rng.normal(0, deviation, len(words))[chosen]
    dealt = rng.permutation(effects)
    shares = 1 / np.arange(1, names + 1)
    procedures = rng.choice(names, jobs, p=shares / shares.sum())
    medians = 60 * np.exp(effects if meaningful else dealt)[procedures]
    minutes = medians * rng.lognormal(0, 0.25, jobs)
    return pd.DataFrame(
        {"day": np.arange(jobs) // 5, "procedure": titles[procedures], "median": medians, "minutes": minutes}
    )
