"""Plug-ins for the tests. It is copied beside their scenarios, and uses public names only."""

import os

import numpy as np

import dsprt


class Gossip(dsprt.Scheme):
    """It uses everything that a node offers, so that any difference from a live node shows."""

    uses_late_messages = True

    def __init__(self, node, start=0.0):
        super().__init__(node)
        self.total, self.sent, self.known = start + node.restarted, 0, {}

    def add(self, llr, slot):
        self.total += llr + 0.01 * self.node.random.random() + 1e-4 * slot

    def message(self, neighbour):
        self.sent += neighbour + 1
        if self.sent % 5:
            return {"totals": np.array([self.total, 1e-3 * self.sent]), "known": (self.known, 1)}
        return None

    def receive(self, heard):
        self.total += 1e-3
        for neighbour, message in heard.items():
            self.total *= 0.99
            if message:
                self.known[neighbour] = sum(message["totals"]) + 0.01 * len(message["known"][0])

    def neighbour_restarted(self, neighbour):
        self.total += 0.1 + self.known.pop(neighbour, 0)

    def statistic(self):
        return self.total + sum(self.known.values())


class ArrayGossip(dsprt.ArrayScheme):
    """Likewise on arrays, with silence, whole numbers, and arrays that it changes in place."""

    uses_late_messages = True

    def __init__(self, node, start=0.0):
        super().__init__(node)
        self.total = start + node.restarted + 0.01 * node.random.normal() + 1e-3 * node.trial
        self.known, self.table = {}, np.linspace(0, 1e-3, 1024)

    def add(self, llr, slot):
        llr *= 1.01
        self.total += llr + self.table[(1024 * self.node.random.uniform()).astype(int)]

    def message(self, neighbour):
        self.total += 1e-4 * neighbour
        is_silent = self.node.random.uniform() < 0.3
        whole = np.where(
            is_silent | (self.total < 0), np.nan, np.round(self.total**9) * (-1) ** neighbour
        )
        return np.where(is_silent, np.nan, self.total) if neighbour else self.total, whole

    def receive(self, heard):
        assert list(heard) == self.node.neighbours
        for neighbour, (total, whole) in heard.items():
            total *= 0.5
            old = self.known.get(neighbour, 0.0)
            self.known[neighbour] = np.where(np.isnan(total), old, total + 0.1 * np.isnan(whole))

    def neighbour_restarted(self, neighbour):
        self.total += 0.1 + self.known.pop(neighbour, 0)

    def statistic(self):
        self.inherited = 0.01 * self.total * self.node.restarted
        return self.total + sum(self.known.values())


class Averaging(dsprt.Scheme):
    """The paper's consensus on any scale. It may forget, and it skips lost messages."""

    def __init__(self, node, scale=1.0, memory=1.0):
        super().__init__(node)
        self.x, self.scale, self.memory = 0.0, scale, memory

    def add(self, llr, slot):
        self.x = self.memory * self.x + llr

    def message(self, neighbour):
        return self.x

    def receive(self, heard):
        self.x += sum(self.node.weights[j] * (x - self.x) for j, x in heard.items())

    def statistic(self):
        return self.scale * self.node.size * self.x


class ArrayAveraging(Averaging, dsprt.ArrayScheme):
    def receive(self, heard):
        gaps = {j: np.where(np.isnan(x), 0.0, x - self.x) for j, x in heard.items()}
        self.x = self.x + sum(self.node.weights[j] * gap for j, gap in gaps.items())


class Unfair(ArrayAveraging):
    """It tells apart nodes that have like places."""

    def statistic(self):
        return super().statistic() * (1.1 if self.node.index == 1 else 1)


class Lopsided(ArrayAveraging):
    """It tells the hypotheses apart, but only far from 0."""

    def statistic(self):
        return np.where((value := super().statistic()) < -4, 2 * value + 4, value)


class Cubed(ArrayAveraging):
    def statistic(self):
        return super().statistic() ** 3


class Bounded(ArrayAveraging):
    def statistic(self):
        return np.clip(super().statistic(), -2, 2)


class Noisy(ArrayAveraging):
    """Its own random numbers make most of its errors."""

    def statistic(self):
        return super().statistic() + 2 * self.node.random.normal()


class PlainNoisy(Averaging):
    def statistic(self):
        return super().statistic() + 2 * self.node.random.gauss()


class Own(dsprt.Scheme):
    """A node's own sum, times `gain`. It can be made to fail."""

    def __init__(self, node, gain=1.0, fail="", at=None):
        super().__init__(node)
        self.total, self.gain = 0.0, gain
        self.fail = fail if at in (None, [node.trial, node.index]) else ""
        if self.fail == "start":
            raise KeyError("gone")

    def add(self, llr, slot):
        self.total += self.gain * llr
        if self.fail == "add":
            self.total /= 0
        if self.fail == "exit":
            raise SystemExit(3)
        if self.fail == "die":
            os._exit(3)

    def message(self, neighbour):
        return {"nan message": [float("nan")], "object": self, "long": bytes(2**20)}.get(self.fail)

    def receive(self, heard):
        pass

    def statistic(self):
        return {"nan": float("nan"), "none": None}.get(self.fail, self.total)


class OwnWithBound(Own):
    wald_bound_holds = True


class Shared(Own):
    count = 0

    def add(self, llr, slot):
        Shared.count += 1
        self.total += llr + 1e-9 * Shared.count


class Unfinished(dsprt.Scheme):
    def add(self, llr, slot):
        pass


class Drift(dsprt.Model):
    """Each reading is half of the one before, plus normal noise with the hypothesis's mean."""

    def __init__(self, h0, h1):
        super().__init__(h0, h1)
        self.last = 0.0

    def llr(self, reading):
        noise = reading - 0.5 * self.last
        self.last = np.where(np.isnan(reading), 0.5 * self.last, reading)
        return self.h1.get("gain", 1) * self.h1["mean"] * (noise - self.h1["mean"] / 2)

    def draw(self, hypothesis, random):
        self.last = 0.5 * self.last + hypothesis * self.h1["mean"] + random.normal()
        return self.last


class Forgetful(Drift):
    def llr(self, reading):
        noise, self.last = reading - 0.5 * self.last, reading
        return self.h1["mean"] * (noise - self.h1["mean"] / 2)


class Root(dsprt.Model):
    def llr(self, reading):
        return np.sqrt(reading) - 1


class Scalar(Drift):
    def llr(self, reading):
        return float(reading[0])
