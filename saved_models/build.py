"""Rebuild a shipped model and its card: python saved_models/build.py dense|cnn|planner|queue."""

import base64
import io
import json
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import tensorflow as tf
from PIL import Image

import casp_keras as casp
from casp_keras.datasets.paper import draw_durations
from casp_keras.datasets.patches import with_intensity
from casp_keras.experiments.pretraining import QUEUE_STAGES, STAGES, pretrain
from casp_keras.nn.model import PlannerModel, QueuePlannerModel
from casp_keras.policies.rivals.oracle import BlindOracle

HERE = Path(__file__).parent
COVARIATES = ["gender", "day", "time_of_day"]
EXAMPLE = {"gender": [[0, 1, 1]], "day": [[12, 12, 12]], "time_of_day": [[1, 2, 3]]}
ESTIMATES = {"mean": [[30, 15, 20, 15]], "std": [[10, 4, 8, 4]], "idle_cost": [2]}
JOBS, DRAWS = 5, 200


def mean_costs(policies, future):
    draws = draw_durations(future, "normal", DRAWS, np.random.default_rng(2)).T.reshape(-1, JOBS)
    rows = []
    for name, policy in policies.items():
        starts = np.tile(policy.schedule(future)["start_offset"].to_numpy().reshape(-1, JOBS), (DRAWS, 1))
        rows.append(f"| {name} | {casp.simulate(starts, draws, policy.costs).cost.mean():.2f} |")
    return "\n".join(["| schedule | cost per session |", "|---|---|", *rows])


def dense():
    past, future = casp.generate_paper_log(20_000, JOBS), casp.generate_paper_log(1000, JOBS, seed=1)
    shared = {"costs": casp.Costs(1, 2), "session": "session", "features": [*COVARIATES, "intensity"]}
    policies = {
        "This model": casp.Scheduler(**shared),
        "The oracle, which knows each job's law": casp.PaperOracle(**shared),
        "SAA without features": casp.SAA(**shared),
    }
    for policy in policies.values():
        policy.fit(past, "duration")
    request = {"signature_name": "serving_default", "inputs": EXAMPLE | {"intensity": [[0, 3, 1]]}}
    return policies["This model"], mean_costs(policies, future), request


def cnn():
    patches = casp.Patches.load(os.environ["CASP_DATA"])
    known, unseen = patches.split("train", "validation"), patches.split("test")
    shared = {"costs": casp.Costs(1, 1), "session": "session", "features": COVARIATES}
    policies = {
        "This model": casp.Scheduler(image="image", label="nodule", **shared),
        "The oracle, which knows each label": casp.PaperOracle(**shared),
        "The best schedule without images": BlindOracle(nodule_share=float(unseen.labels.mean()), **shared),
    }
    with tempfile.TemporaryDirectory() as folder:
        past = known.generate_log(JOBS, folder=folder)
        for policy in policies.values():
            policy.fit(past, "duration")
        quality = mean_costs(policies, with_intensity(unseen.generate_log(JOBS, passes=4, folder=folder, seed=1)))
    files = [as_png(image) for image in casp.generate_phantoms(3).images]
    return policies["This model"], quality, {"signature_name": "files", "inputs": EXAMPLE | {"image": [files]}}


def as_png(image):
    Image.fromarray(image).save(file := io.BytesIO(), "PNG")
    return {"b64": base64.b64encode(file.getvalue()).decode()}


def answer(signature, inputs):
    tensors = {
        name: tf.constant([[base64.b64decode(one["b64"]) for one in rows[0]]])
        if name == "image"
        else tf.constant(rows, tf.float32)
        for name, rows in inputs.items()
    }
    outputs = {name: values.numpy() for name, values in sorted(signature(**tensors).items())}
    return {name: (one if one.dtype == bool else one.astype(float).round(3)).tolist() for name, one in outputs.items()}


def write_example(folder, request):
    saved = tf.saved_model.load(str(folder / "1"))
    response = {"outputs": answer(saved.signatures[request["signature_name"]], request["inputs"])}
    for title, body in {"request": request, "response": response}.items():
        (folder / f"{title}.json").write_text(json.dumps(body) + "\n")


def build_scheduler(name):
    scheduler, quality, request = {"dense": dense, "cnn": cnn}[name]()
    folder = HERE / name
    scheduler.save(folder / "keras")
    scheduler.export(folder / "1")
    write_example(folder, request)
    before, table = (folder / "README.md").read_text().split("| schedule | cost per session |")
    (folder / "README.md").write_text(before + quality + table[table.index("\n\n") :])


def replace_weights(planner, stages):
    """Those inside the package."""
    for seed, stage in enumerate(stages):
        pretrain(planner, stage, seed=seed, verbose=2)
    planner.save_weights(planner.shipped_weights)


def build_planner():
    replace_weights(planner := PlannerModel(), STAGES)
    planner.export(HERE / "planner" / "1")
    write_example(HERE / "planner", {"signature_name": "serving_default", "inputs": ESTIMATES})


if __name__ == "__main__":
    match sys.argv[1]:
        case "planner":
            build_planner()
        case "queue":
            replace_weights(QueuePlannerModel(servers=2), QUEUE_STAGES)
        case name:
            build_scheduler(name)
