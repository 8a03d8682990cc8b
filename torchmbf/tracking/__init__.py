"""Objects that come and go, from unlabelled detections with misses and clutter."""

from torchmbf.tracking.boxes import BoxTracker
from torchmbf.tracking.records import Scene, Tracks
from torchmbf.tracking.stream import TrackStream
from torchmbf.tracking.tracker import Tracker

__all__ = ["BoxTracker", "Scene", "TrackStream", "Tracker", "Tracks"]
