"""Scenarios, and ways to reach into a running cluster."""

import contextlib
import functools
import json
import sys
import threading

import paho.mqtt.client as paho
import psutil

import flowprice

FLOWPRICE = [sys.executable, "-m", "flowprice"]
METHODS = ["newton", "algorithm1"]

SMALL = {
    "nodes": {"a": {"capacity": 100}, "b": {"capacity": 60}},
    "sources": {
        "x": {"rate": 20, "routes": {"a": {"capacity": 30}, "b": {"capacity": 40}}},
        "y": {
            "rate": 15,
            "routes": {"a": {"capacity": 25}, "b": {"capacity": 20, "latency": 0.01}},
        },
    },
    # These keep Algorithm 1 short.
    "settings": {"eta": 0.9, "gamma": 0.9},
}


@functools.cache
def clean(method="newton", workers=None):
    """The small scenario's run without faults."""
    result = flowprice.run(SMALL, transport="sim", method=method, workers=workers)
    assert result.status == "optimal"
    return result


def assert_same_answer(result, expected):
    assert (result.status, result.message) == ("optimal", None)
    assert (result.rounds, result.flows) == (expected.rounds, expected.flows)


def read_trace(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def in_rounds(actions):
    """A progress callback that calls ``actions[r]`` once round r is committed.

    The coordinator waits for the verifier, so no later round ends before the action returns.
    """
    pending = dict(actions)

    def progress(news):
        if hasattr(news, "utilization") and news.round in pending:
            pending.pop(news.round)()

    return progress


def agent_process(name, launcher=None):
    """The one living process of this agent among the launcher's descendants."""
    title = "flowprice broker" if name == "broker" else f"flowprice agent {name}"
    found = []
    for child in psutil.Process(launcher).children(recursive=True):
        with contextlib.suppress(psutil.Error):
            if " ".join(child.cmdline()).strip() == title:
                found.append(child)
    (process,) = found
    return process


def living(processes):
    found = []
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found


class Bystander:
    """An ordinary client of the test's own broker, which keeps what it hears."""

    def __init__(self, broker, subscription=None):
        self.heard = []
        self._client = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.on_message = lambda _, __, news: self.heard.append((news.topic, news.payload))
        subscribed = threading.Event()
        client.on_subscribe = lambda *_: subscribed.set()
        client.connect("127.0.0.1", broker.port)
        client.loop_start()
        client.subscribe(subscription or "nothing")
        assert subscribed.wait(30)

    def publish(self, messages, **options):
        """Returns once the broker has them all."""
        for topic, payload in messages:
            self._client.publish(topic, payload, **options)
        last = self._client.publish("flushed", qos=1)
        last.wait_for_publish(60)
        assert last.is_published()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._client.disconnect()
        self._client.loop_stop()
