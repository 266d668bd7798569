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
