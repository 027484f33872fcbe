"""The time of a training step with each image encoder: python benchmarks/encoders.py."""

import time

import casp_keras as casp

phantoms = casp.generate_phantoms(64)
images, labels = phantoms.images.reshape(8, 8, 50, 50, 1), phantoms.labels.reshape(8, 8)
targets = {"allowances": 10.0 + 5 * labels, "labels": labels}
seconds = {}
for encoder, steps in {"default": 50, "paper": 10}.items():
    model = casp.ScheduleModel.cnn(targets["allowances"], encoder=encoder, labels=1)
    model.compile("adamw", loss={"allowances": casp.LindleyPinballLoss(), "labels": casp.LabelLoss()})
    for _ in range(2):  # The first round pays for tracing.
        began = time.perf_counter()
        for _ in range(steps):
            model.train_on_batch(images, targets)
        seconds[encoder] = (time.perf_counter() - began) / steps
print(f"A step of the paper's encoder takes {seconds['paper'] / seconds['default']:.1f} times the default's.")
