"""Draws worst-case.png, the README's figure. Run `python docs/images/worst_case.py`."""

from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import dujax
from dujax import capacity, plot

jax.config.update("jax_enable_x64", True)

load = dujax.Moments(mean=101.25, std=241.59)
plan, frontier = capacity.plan(load), capacity.frontier(load)
contract, reserved = plan.contract, float(plan.capacity)

figure = Figure(figsize=(10.5, 3.9), layout="constrained")
left, right = figure.subplots(1, 2, width_ratios=[6, 5])

capacities, shares = frontier.ladders.capacity, np.asarray(contract.reported.levels)
highest = load.mean + load.std * np.sqrt(shares / (1 - shares))
cantelli = contract.credit(highest - capacities[:, None]) @ contract.reported.weights
left.plot(capacities, cantelli, color="#E69F00", label="each percentile bounded alone (Cantelli)")
left.plot(capacities, frontier.ladders.credit, color="#0072B2", lw=2.2, label="exact worst case")
left.axhline(contract.budget, color="#555555", linestyle=":", lw=1, label="budget")
left.plot(reserved, contract.budget, "o", color="#0072B2", markeredgecolor="white", markersize=9)
left.annotate(
    f"least capacity {reserved:.0f},\n{plan.saving:.0%} below Cantelli's",
    (reserved, contract.budget),
    (-10, -12),
    textcoords="offset points",
    ha="right",
    va="top",
)
left.set(xlabel="capacity", ylabel="service credit", xlim=(0, capacities[-1]), ylim=(0, None))
title = f"Over all loads with mean {load.mean:.0f} and deviation {load.std:.0f}"
left.set_title(title, loc="left", fontsize="medium")
left.spines[["top", "right"]].set_visible(False)
left.legend(frameon=False)

plot.ladder(plan, ax=right)
right.set_title(f"The worst load at capacity {reserved:.0f}", loc="left", fontsize="medium")

path = Path(__file__).with_name("worst-case.png")
plot.save(figure, path, dpi=140)
Image.open(path).convert("RGB").quantize(128).save(path, optimize=True)
