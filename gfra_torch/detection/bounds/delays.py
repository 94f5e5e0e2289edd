"""The detection bound under the name that comparisons with delays give it."""

from gfra_torch.detection.bounds.genies import DetectionBound


class AirBound(DetectionBound):
    """`DetectionBound`, which is told any delays, carrier offsets and Doppler spread."""
