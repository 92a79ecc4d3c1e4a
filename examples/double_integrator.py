"""Serry and Liu's first experiment: inner sets of the double integrator, inside the exact one."""

import matplotlib.pyplot as plt
import numpy as np

import figures
import models
import underreach_plugin as ur

figure, axes = plt.subplots(1, 2, figsize=(9, 4.5), sharey=True, layout="constrained")
x = np.linspace(0, 1, 200)
print(f"exact area {7 / 6:.10f}")
for ax, method in zip(axes, ["serry-liu", "under"], strict=True):
    ax.fill_between(x, x**2 / 2, x - x**2 / 2 + 1, color="0.85", label="exact")
    for steps, color in zip([1, 3, 5, 20], ["C3", "C1", "C2", "C0"], strict=True):
        last = ur.reach(**models.double_integrator(), steps=steps, method=method)[-1]
        print(f"{method:>9}, N = {steps:2}: area {last.volume():.10f}")
        ur.plot(last, ax=ax, fill=False, color=color, label=f"N = {steps}")
    ax.set(title=f'"{method}"', xlabel="x", ylabel="y")
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
figures.save(figure, "double_integrator")
