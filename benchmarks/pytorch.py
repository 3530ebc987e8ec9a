"""The layers of layers.py from PyTorch, beside the same from JAX and the peers' PyTorch layers.

Run `python benchmarks/pytorch.py`. A step is the loss wᵀx and its gradient in every parameter, in
float64. The first step is timed in CPU seconds, in a process of its own.
"""

import argparse
import gc
import resource
import time
import warnings
from pathlib import Path

import first_call
import jax
import layers
import numpy as np
import torch
from layer_models import MODELS
from timing import heading, in_fresh_process, measure, race, row

import sppa_jax as sj

WARM_UP = 300  # a program is optimised once it has had some work
STEPS = 2000


def example(place, count):
    rng = np.random.default_rng(0)
    model = MODELS[place](rng, count)
    return model, rng.normal(size=(1, *model.variable.shape))


def stepper(layer, model, w, count, **options):
    w = torch.tensor(w)
    values = [torch.tensor(np.array(v), requires_grad=True) for v in layers.first(model, count)]
    return lambda: torch.autograd.grad((layer(*values, **options)[0] * w).sum(), values)


def ours(model, w, count):
    layer = sj.torch.Layer(model.problem, model.parameters, [model.variable])
    return stepper(layer, model, w, count)


def peer(model, w, count, solver, **options):
    from cvxpylayers.torch import CvxpyLayer

    layer = CvxpyLayer(model.problem, model.parameters, [model.variable], solver=solver)
    return stepper(layer, model, w, count, **options)


def cvxpylayers(model, w, count):
    few = min(count, layers.SLOW_BATCH)
    steps = (peer(model, w, few, "DIFFCP", solver_args=own) for own in layers.DIFFCP_OPTIONS)
    return min(measure(step, budget=0).seconds for step in steps) * count / few


def first_step(place, count):
    jax.config.update("jax_enable_x64", True)
    step, start = ours(*example(place, count), count), time.process_time()
    step()
    return time.process_time() - start


def resident_megabytes():
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


def memory(count):
    """What the process holds after each quarter of a network's training."""
    model = torch.nn.Sequential(
        torch.nn.Linear(8, 8), sj.torch.MonotoneLayer(8, sj.Cone([3] * 4)), torch.nn.Linear(12, 1)
    )
    optimiser, sizes = torch.optim.Adam(model.parameters()), []
    for step in range(1 - WARM_UP, STEPS + 1):
        u = torch.randn(count if step % 10 else count // 3, 8)  # each epoch ends in a short batch
        optimiser.zero_grad()
        (model(u) - u.norm(dim=1, keepdim=True)).square().mean().backward()
        optimiser.step()
        if step >= 0 and step % (STEPS // 4) == 0:
            sizes.append(resident_megabytes())
    return sizes


def compare(place, count):
    """Our seconds from PyTorch and from JAX, and those of cvxpylayers and moreau."""
    model, w = example(place, count)
    step, values = ours(model, w, count), layers.first(model, count)
    layer = sj.cvxpy.Layer(model.problem, model.parameters, [model.variable])
    for _ in range(WARM_UP):
        step()
    own, direct = race([(step,), (jax.jit(layers.differentiate(layer, w)), values)], rounds=60)
    for gradient, expected in zip(own.result, direct.result[1], strict=True):
        np.testing.assert_allclose(gradient, expected, atol=1e-8 * np.abs(expected).max())
    moreau = measure(peer(model, w, count, "MOREAU")).seconds
    return own.seconds, direct.seconds, cvxpylayers(model, w, count), moreau


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=256, help="members of a batch")
    parser.add_argument("--models", type=int, nargs="+", default=range(len(MODELS)))
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")

    (unit,) = in_fresh_process(first_call.seconds, first_call.BASELINE)
    peers = "cvxpylayers' time over ours", "moreau's"
    heading("layer", "ms", "ms from JAX", *peers, "first step, s", "over optimistix's first call")
    ratios = []
    for place in args.models:
        first = in_fresh_process(first_step, place, args.count)
        own, direct, *others = compare(place, args.count)
        ratios.append(np.array(others) / own)
        figures = 1e3 * own, 1e3 * direct, *ratios[-1], first, first / unit
        row(MODELS[place].__name__, *(f"{figure:.1f}" for figure in figures))
    means = np.exp(np.log(ratios).mean(axis=0))
    row("geometric mean", "", "", *(f"{mean:.1f}" for mean in means), "", "")
    sizes = ", ".join(f"{size:.0f}" for size in in_fresh_process(memory, args.count))
    print(f"\nResident MB after each {STEPS // 4} of {STEPS} training steps: {sizes}")


if __name__ == "__main__":
    main()
