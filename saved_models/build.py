"""Rebuild a shipped model and its card: python saved_models/build.py dense|cnn|planner|queue."""

import json
import os
import sys
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

import casp_keras as casp
from casp_keras.datasets.paper import draw_durations
from casp_keras.datasets.patches import with_intensity
from casp_keras.experiments.pretraining import QUEUE_STAGES, STAGES, pretrain
from casp_keras.nn.model import PlannerModel, QueuePlannerModel
from casp_keras.policies.rivals.oracle import BlindOracle

HERE = Path(__file__).parent
COVARIATES = ["gender", "day", "time_of_day"]
FEATURES = [*COVARIATES, "intensity"]
EXAMPLE = np.array([[[0, 12, 1, 0], [1, 12, 2, 3], [1, 12, 3, 1]]])
ESTIMATES = {"mean": [[30, 15, 20, 15]], "std": [[10, 4, 8, 4]], "idle_cost": [2]}
JOBS = 5
DRAWS = 200


def in_sessions(values):
    return np.asarray(values, np.float32).reshape(-1, JOBS, *np.shape(values)[1:])


def quality(allowances, rivals, past, future, costs):
    """Return the card's table: the mean costs of the model's allowances and of the rivals."""
    draws = draw_durations(future, "normal", DRAWS, np.random.default_rng(2)).T.reshape(-1, JOBS)
    booked = {"This model": allowances}
    booked |= {name: in_sessions(policy.fit(past, "duration").predict(future)) for name, policy in rivals.items()}
    rows = ["| schedule | cost per session |", "|---|---|"]
    for name, own in booked.items():
        starts = np.pad(own[:, :-1].cumsum(axis=1), [(0, 0), (1, 0)])
        rows.append(f"| {name} | {casp.simulate(np.tile(starts, (DRAWS, 1)), draws, costs).cost.mean():.2f} |")
    return "\n".join(rows)


def dense():
    past = casp.generate_paper_log(20_000, JOBS)
    x = in_sessions(past[FEATURES])
    y = in_sessions(past["duration"])
    model = casp.ScheduleModel.dense()
    model.adapt(x, y)
    rate = keras.optimizers.schedules.CosineDecay(0.01, decay_steps=30 * 200)
    model.compile(keras.optimizers.Adam(rate), casp.LindleyPinballLoss(wait_cost=1, idle_cost=2))
    model.fit(x, y, batch_size=100, epochs=30, verbose=2)

    future = casp.generate_paper_log(1000, JOBS, seed=1)
    shared = {"costs": casp.Costs(1, 2), "session": "session", "features": FEATURES}
    rivals = {
        "The oracle, which knows each job's law": casp.PaperOracle(**shared),
        "SAA without features": casp.SAA(**shared),
    }
    allowances = model.predict(in_sessions(future[FEATURES]), verbose=0)
    return model, quality(allowances, rivals, past, future, shared["costs"]), {"features": EXAMPLE.tolist()}


def with_images(patches, log):
    """Return batches of the log's sessions, with each job's patch and its label."""
    images = tf.constant(patches.images[..., None])

    def example(patch, features, durations, labels):
        return {"images": tf.gather(images, patch), "features": features}, {"allowances": durations, "labels": labels}

    patch = log["patch"].to_numpy().reshape(-1, JOBS)
    columns = (in_sessions(log[names]) for names in (COVARIATES, "duration", "nodule"))
    return tf.data.Dataset.from_tensor_slices((patch, *columns)).batch(12).map(example)


def cnn():
    patches = casp.Patches.load(os.environ["CASP_DATA"])
    known = patches.split("train", "validation")
    past = known.generate_log(JOBS, passes=64)
    batches = with_images(known, past)
    model = casp.ScheduleModel.cnn(labels=1)
    model.adapt(batches)
    steps = len(batches)
    rate = keras.optimizers.schedules.CosineDecay(0.0, 0.9 * steps, warmup_target=0.01, warmup_steps=0.1 * steps)
    model.compile(
        keras.optimizers.AdamW(rate, weight_decay=0.05),
        loss={"allowances": casp.LindleyPinballLoss(), "labels": casp.LabelLoss()},
        loss_weights={"allowances": 0.3, "labels": 1.0},  # The labels' gradient is far less noisy.
    )
    model.fit(batches, shuffle=False, verbose=2)

    unseen = patches.split("test")
    future = unseen.generate_log(JOBS, passes=4, seed=1)
    shared = {"costs": casp.Costs(1, 1), "session": "session", "features": COVARIATES}
    rivals = {
        "The oracle, which knows each label": casp.PaperOracle(**shared),
        "The best schedule without images": BlindOracle(nodule_share=float(unseen.labels.mean()), **shared),
    }
    allowances = model.predict(with_images(unseen, future), verbose=0)["allowances"]
    table = quality(allowances, rivals, known.generate_log(JOBS), with_intensity(future), shared["costs"])
    phantoms = (casp.generate_phantoms(3).images[None, ..., None] / 255).round(2)
    return model, table, {"features": EXAMPLE[:, :, :3].tolist(), "images": phantoms.tolist()}


def export_with_example(model, folder, inputs):
    model.export(folder / "1")
    serve = tf.saved_model.load(str(folder / "1")).signatures["serving_default"]
    answer = serve(**{name: tf.constant(rows, tf.float32) for name, rows in inputs.items()})
    outputs = {name: values.numpy() for name, values in sorted(answer.items())}
    shown = {name: (one if one.dtype == bool else one.astype(float).round(3)).tolist() for name, one in outputs.items()}
    bodies = {"request": {"signature_name": "serving_default", "inputs": inputs}, "response": {"outputs": shown}}
    for title, body in bodies.items():
        (folder / f"{title}.json").write_text(json.dumps(body) + "\n")


def build_example(name):
    keras.utils.set_random_seed(0)
    model, table, inputs = {"dense": dense, "cnn": cnn}[name]()
    folder = HERE / name
    model.save(folder / "model.keras")
    export_with_example(model, folder, inputs)
    before, after = (folder / "README.md").read_text().split("| schedule | cost per session |")
    (folder / "README.md").write_text(before + table + after[after.index("\n\n") :])


def replace_weights(planner, stages):
    """Train a planner, and replace its weights inside the package."""
    for seed, stage in enumerate(stages):
        pretrain(planner, stage, seed=seed, verbose=2)
    planner.save_weights(planner.shipped_weights)


def build_planner():
    replace_weights(planner := PlannerModel(), STAGES)
    export_with_example(planner, HERE / "planner", ESTIMATES)


if __name__ == "__main__":
    match sys.argv[1]:
        case "planner":
            build_planner()
        case "queue":
            replace_weights(QueuePlannerModel(servers=2), QUEUE_STAGES)
        case name:
            build_example(name)
