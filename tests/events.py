"""Reading back what a run wrote for TensorBoard."""

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator


def read_curves(log_dir):
    """{tag: {step: value}}"""
    events = EventAccumulator(str(log_dir), size_guidance={"scalars": 0}).Reload()
    return {
        tag: {event.step: event.value for event in events.Scalars(tag)}
        for tag in events.Tags()["scalars"]
    }


def read_texts(log_dir, tag):
    """{step: Markdown}"""
    events = EventAccumulator(str(log_dir), size_guidance={"tensors": 0}).Reload()
    found = events.Tensors(f"{tag}/text_summary")
    return {event.step: event.tensor_proto.string_val[0].decode() for event in found}
