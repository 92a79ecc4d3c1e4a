"""Serry and Liu's volume table: random systems without input, whose exact volume is known."""

import time

import numpy as np

import models
import underreach_plugin as ur

ur.reach([[0]], [0], horizon=1)  # loads scipy.linalg, which should not be timed
print(f"{'n':>2} {'exact':>10} {'serry-liu':>10} {'seconds':>8} {'under':>12} {'seconds':>8}")
for n in range(2, 11, 2):
    problem = models.random_system(n, with_input=False)
    volume = 2**n * np.exp(np.trace(problem["system"]))
    line = f"{n:2} {volume:10.5g}"
    for method, style in (("serry-liu", "10.4f"), ("under", "12.9f")):
        start = time.perf_counter()
        last = ur.reach(**problem, steps=100, method=method)[-1]
        line += f" {last.volume() / volume:{style}} {time.perf_counter() - start:8.4f}"
    print(line)
print("Each method's column is its share of the exact volume.")
