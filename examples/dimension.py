"""Serry and Liu's last experiment: the time to the last set, against the dimension."""

import time

import matplotlib.pyplot as plt

import figures
import models
import underreach_plugin as ur

sizes = [10, 25, 50, 100, 150, 200]
figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
print("n        ", *(f"{n:7}" for n in sizes))
for method, options in (("serry-liu", {"eps_h": 0.8, "eps_u": 0.8}), ("under", {})):
    seconds = []
    for problem in map(models.random_system, sizes):
        start = time.perf_counter()
        ur.reach(**problem, steps=100, method=method, **options)[-1]
        seconds.append(time.perf_counter() - start)
    print(f"{method:9}", *(f"{s:7.3f}" for s in seconds))
    ax.plot(sizes, seconds, marker="o", label=f'"{method}"')
ax.set(xlabel="states", ylabel="seconds for 100 steps")
ax.legend()
figures.save(figure, "dimension")
