import keras
import pytest
from numpy.testing import assert_allclose

import casp_keras as casp


def epochs(seen, stop_at=None):
    def note(epoch, logs):
        if epoch == stop_at:
            raise KeyboardInterrupt
        seen.append(epoch)

    return [keras.callbacks.LambdaCallback(on_epoch_end=note)]


def test_a_resumed_fit_ends_where_an_unbroken_one_does(fitted, clinic, tmp_path):
    scheduler, seen = casp.Scheduler(**fitted.get_params(deep=False) | {"checkpoint_dir": tmp_path}), []
    with pytest.raises(KeyboardInterrupt):
        scheduler.fit(clinic[0], "minutes", callbacks=epochs([], stop_at=5))
    scheduler.fit(clinic[0], "minutes", callbacks=epochs(seen))
    assert seen[0] == 5
    assert_allclose(scheduler.history_["val_cost"], fitted.history_["val_cost"], rtol=1e-5)
    assert_allclose(scheduler.predict(clinic[1]), fitted.predict(clinic[1]), rtol=1e-5)


@pytest.mark.release
def test_another_log_does_not_resume_and_a_damaged_checkpoint_is_passed_over(clinic, tmp_path):
    scheduler, seen = casp.Scheduler(session="date", max_epochs=1, checkpoint_dir=tmp_path), []
    scheduler.fit(clinic[0][:40], "minutes")
    (checkpoint,) = tmp_path.iterdir()
    scheduler.fit(clinic[0][1:40], "minutes", callbacks=epochs(seen))
    checkpoint.write_bytes(checkpoint.read_bytes()[:500])
    with pytest.warns(casp.CaspWarning, match="damaged"):
        scheduler.fit(clinic[0][:40], "minutes", callbacks=epochs(seen))
    assert seen == [0, 0]


class Snapshots(keras.callbacks.Callback):
    """Notes the weights and the steps taken as epoch 4 begins, and then stops."""

    def __init__(self):
        super().__init__()
        self.epochs, self.states = [], []

    def on_epoch_begin(self, epoch, logs=None):
        self.epochs.append(epoch)
        if epoch == 4:
            self.states.append([self.model.optimizer.iterations.numpy(), *self.model.get_weights()])

    def on_epoch_end(self, epoch, logs=None):
        if epoch == 4:
            raise KeyboardInterrupt


@pytest.mark.release
def test_training_on_images_resumes_with_its_weights_and_its_optimizer(tmp_path):
    log, seen = casp.generate_phantoms(200).generate_log(folder=tmp_path / "scans"), Snapshots()
    scheduler = casp.Scheduler(session="session", features=[], image="image", image_passes=8, checkpoint_dir=tmp_path)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            scheduler.fit(log, "duration", callbacks=[seen])
    assert seen.epochs == [0, 1, 2, 3, 4, 4]
    for before, after in zip(*seen.states, strict=True):
        assert_allclose(after, before)


@pytest.mark.parametrize("rate", [1e3, 1e30])
def test_diverged_training_is_an_error_and_cannot_be_saved(clinic, tmp_path, rate):
    scheduler = casp.Scheduler(session="date", learning_rate=rate, form="paper", max_epochs=2)
    with pytest.raises(casp.CaspError, match="diverged"):
        scheduler.fit(clinic[0], "minutes")
    with pytest.raises(casp.CaspError, match="Call fit first"):
        scheduler.save(tmp_path)
