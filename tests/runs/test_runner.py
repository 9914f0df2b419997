"""Keys, compiled programs, memory, numerical failure and devices."""

import pickle
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import macrosvar as ms
from macrosvar.inference import gibbs
from macrosvar.inference.chunks import Sampler
from macrosvar.inference.composition import Block
from macrosvar.inference.keys import chain_keys
from macrosvar.inference.runner import Run, Settings, run
from macrosvar.runtime import memory
from macrosvar.runtime.cores import core_count
from macrosvar.storage.checkpoint import read_checkpoint
from tests.runs.toys import SETTINGS, Means, assert_same_draws, first_draws, python


@pytest.mark.parametrize("seed", [0, 7, 2**63 + 12345])
def test_the_keys_made_on_the_host_are_jax_s(seed, x64):
    keys, chain = chain_keys(seed, np.arange(3)), jax.random.fold_in(jax.random.key(np.uint64(seed)), 2)
    expected = [chain, *(jax.random.fold_in(chain, stream) for stream in range(3))]
    np.testing.assert_array_equal([words[2] for words in keys], [jax.random.key_data(key) for key in expected])


def test_a_sampler_compiles_two_programs_and_other_data_or_a_resumed_run_none(caplog, monkeypatch):
    monkeypatch.setenv("MACROSVAR_COMPILED_GB", "0")

    class Fresh(Means):
        @staticmethod
        def record(key, position, data):
            return position

    def programs(work):
        caplog.clear()
        jax.config.update("jax_log_compiles", True)  # not as a context, which other threads would not see
        try:
            return work(), sum(record.message.startswith("Compiling") for record in caplog.records)
        finally:
            jax.config.update("jax_log_compiles", False)

    fit, count = programs(lambda: Fresh().sample(**SETTINGS))
    assert count == 2
    assert programs(lambda: Fresh(1.0).sample(**SETTINGS | {"chains": 3, "thin": 1, "warmup": 7}))[1] == 0
    assert programs(lambda: fit.extend(5, progress=False))[1] == 0


@pytest.mark.parametrize("vectorize", [False, True])
def test_any_tuning_survives_a_snapshot(vectorize):
    def step(key, position, tuning, phase):
        value = jax.random.uniform(tuning["key"]) + tuning["flag"]
        return {"x": value}, tuning | {"key": key, "flag": ~tuning["flag"]}, {}

    block = Block(lambda position: {"key": jax.random.key(1), "flag": jnp.array(True), "none": jnp.zeros((2, 0))}, step)
    sampler = Sampler(lambda key, data: {"x": 0.0}, lambda data: gibbs(x=block), Means.record)
    short = Run(sampler, (), Settings(3, 2, 2, 0, 1), vectorize=vectorize)
    short.complete()
    longer = Run(sampler, (), Settings(6, 2, 2, 0, 1), start=short.snapshot(), vectorize=vectorize)
    longer.complete()
    whole = run(sampler, (), Settings(6, 2, 2, 0, 1), vectorize=vectorize)
    np.testing.assert_array_equal(longer.output.draws["x"], whole.draws["x"])


def test_draws_that_cannot_fit_are_refused_with_their_size_before_sampling(tmp_path):
    with pytest.raises(ms.TooLargeError, match=r"32.0 B a draw, would take 64.0 TB.*thin="):
        Means().sample(**SETTINGS | {"draws": 10**12}, checkpoint=tmp_path / "run")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("membership", "file"), [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")]
)
def test_a_batch_job_s_memory_limit_counts(tmp_path, monkeypatch, membership, file):
    (tmp_path / "cgroup").write_text(f"3:cpu:/job\n{membership}\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("5000\n")
    (tmp_path / "memory.max").write_text("max\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr("psutil.Process.memory_info", lambda self: SimpleNamespace(rss=1000, vms=0))
    assert memory.available_bytes() == 4000


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 3),
        (
            "3:cpu,cpuacct:/job",
            {"cpu,cpuacct/job/cpu.cfs_quota_us": "500", "cpu,cpuacct/job/cpu.cfs_period_us": "1000"},
            1,
        ),
        ("3:cpu:/job", {"cpu/job/cpu.cfs_quota_us": "-1", "cpu/job/cpu.cfs_period_us": "1000"}, 64),
    ],
)
def test_a_batch_job_s_cpu_quota_counts(tmp_path, monkeypatch, membership, files, cores):
    for name, text in (files | {"cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr("os.sched_getaffinity", lambda process: range(64), raising=False)
    assert core_count() == cores


def test_working_memory_counts_before_any_sweep(monkeypatch):
    class Hungry(Means):
        @staticmethod
        def sweep(data):
            return gibbs(scale=lambda key, position: {"scale": jnp.sort(position["scale"] * jnp.arange(2e9))[7]})

    monkeypatch.setenv("MACROSVAR_MEMORY_GB", "2")
    with pytest.raises(ms.TooLargeError, match=r"working memory would take 1\d\.\d GB.*fewer series"):
        Hungry().sample(10, 0, 1, progress=False)


def test_a_new_checkpoint_is_locked_before_anything_is_compiled(tmp_path):
    class Second(Means):
        @staticmethod
        def initial(key, data):
            with pytest.raises(ms.FileFormatError, match="Another run is using"):
                Means().sample(**SETTINGS, checkpoint=tmp_path / "run")
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        Second().sample(**SETTINGS, checkpoint=tmp_path / "run")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("chunk", [1, 16, 1000])
def test_a_nan_names_its_block_and_equation_and_keeps_the_earlier_draws(tmp_path, unbroken, chunk):
    message = r"Block 'location' drew a value of mean\[prices\] .* sweep 91 of chain 0.* 25 earlier draws"
    with pytest.raises(ms.SamplingError, match=message) as caught:
        Means(fails_at=91).sample(**SETTINGS, checkpoint=tmp_path / "run", chunk=chunk)
    assert_same_draws(pickle.loads(pickle.dumps(caught.value)).fit, first_draws(unbroken, 25))
    assert 90 - chunk <= read_checkpoint(tmp_path / "run").snapshot.sweeps <= 90


def test_a_nan_in_warm_up_has_no_draws_to_keep():
    with pytest.raises(ms.SamplingError, match="sweep 5 ") as caught:
        Means(fails_at=5).sample(**SETTINGS)
    assert caught.value.fit is None


def test_an_entry_without_labels_is_named_by_the_recorded_draw():
    class Relabelled(Means):
        dims = {"level": ("equation",)}  # noqa: RUF012

        @staticmethod
        def record(key, position, data):
            return {"level": position["mean"]}

    with pytest.raises(ms.SamplingError, match=r"mean \(seen in level\[prices\]\)"):
        Relabelled(fails_at=5).sample(**SETTINGS)


SHARDED = """
import sys, jax, numpy as np, macrosvar as ms
from concurrent.futures import ThreadPoolExecutor
from macrosvar.inference.runner import Run, Settings
from macrosvar.runtime.compiling import compiled
from macrosvar.runtime.cores import over_cores
from tests.runs.toys import SETTINGS, Means

model = Means()
short = model.sample(**SETTINGS | {"chains": 4, "draws": 20})
assert short.attrs["devices"] == ["cpu:0", "cpu:1", "cpu:2"]
short.save(sys.argv[1])
for vectorize, places in ((False, [0, 0, 1, 2]), (True, [0, 1, 2])):
    run = Run(model._samplers()["gibbs"], model.data, Settings(20, 40, 4, 3, 2), vectorize=vectorize)
    run.complete()
    assert [state.position["mean"].device.id for state in run._reached.states] == places
    np.testing.assert_allclose(run.output.draws["mean"], short.posterior["mean"], atol=1e-9)
with jax.default_device(jax.devices()[2]):
    assert short.extend(1, progress=False).attrs["devices"] == ["cpu:2"]
    with ThreadPoolExecutor(1) as pool:
        assert ms.sample_many({"a": model}, pool, **SETTINGS)["a"].attrs["devices"] == ["cpu:2"]
    with over_cores(2, accelerated=True) as spread:
        assert list(spread(lambda x: compiled(jax.numpy.sin)(x).device.id, [0.0, 1.0])) == [2, 2]
"""


def test_chains_are_shared_among_devices_and_go_on_with_another_number_of_them(tmp_path):
    ended = python(SHARDED, tmp_path / "fit.nc", JAX_NUM_CPU_DEVICES="3", JAX_PLATFORMS="cpu")
    assert ended.returncode == 0, ended.stderr
    extended = ms.load(tmp_path / "fit.nc", model=Means()).extend(40, progress=False)
    assert_same_draws(extended, Means().sample(**SETTINGS | {"chains": 4}))
