"""A bag as a stream of readings."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from pathlib import Path

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.intake.clock_steps import ClockSteps
from nfisam_ros.frontend.readings import OdometryReading, RangeReading, Reading
from nfisam_ros.io.bags.bag import Bag
from nfisam_ros.io.bags.choice import matching, odometry_topics, range_topics
from nfisam_ros.io.bags.decoding import Decoder
from nfisam_ros.io.bags.records import RawMessage, Topic
from nfisam_ros.io.bags.survey import Survey, listed, names_of
from nfisam_ros.io.messages.odometry import ODOMETRY_TYPES, OdometryExtractor
from nfisam_ros.io.messages.readings import BEACON_RANGE, RangeExtractor, between_reading
from nfisam_ros.io.messages.sensors import SensorExtractor, sensor_topics
from nfisam_ros.sensors.base import Sensor, measurements
from nfisam_ros.settings import Settings


def bag_readings(path: Path, settings: Settings, warn: Callable[[str], None]) -> Iterator[Reading]:
    """Choose the topics now, and stream their readings. `received` is the time of recording."""
    bag = Bag(path, warn)
    try:
        return _BagLog(bag, settings, warn).readings()
    except BaseException:
        bag.close()
        raise


def has_odometry(path: Path, settings: Settings) -> bool:
    """Whether any topic of a bag could be odometry, and is not named as another sensor's."""
    with closing(Bag(path, lambda _: None)) as bag:
        survey = Survey(bag, Decoder(settings.range_definition))
        further = _further_topics(survey, settings)
        own = (t.type in ODOMETRY_TYPES for t in survey.topics if t not in further)
        return any(own) or bool(survey.transform_topics("tf")) or not survey.topics


def topic_names(path: Path) -> list[str]:
    """Those of a bag that hold messages."""
    with closing(Bag(path, lambda _: None)) as bag:
        return names_of(topic for topic, count in bag.counts.items() if count)


def _further_topics(survey: Survey, settings: Settings) -> dict[Topic, Sensor]:
    found: dict[Topic, Sensor] = {}
    for sensor, name in sensor_topics(settings):
        if not (own := matching(survey.topics, name)):
            raise InputError(f"no {sensor.name} on {name}, but {listed(names_of(survey.topics))}")
        found |= dict.fromkeys(own, sensor)
    return found


class _BagLog:
    def __init__(self, bag: Bag, settings: Settings, warn: Callable[[str], None]) -> None:
        self._bag, self._warn = bag, warn
        self._decoder = Decoder(settings.range_definition)
        survey = Survey(bag, self._decoder)
        self._further = _further_topics(survey, settings)
        survey.topics = [topic for topic in survey.topics if topic not in self._further]
        self._odometry, self._ranges, settings = self._choose(survey, settings)
        self._settings = settings
        self._between = [topic for topic in survey.topics if topic.type == BEACON_RANGE]
        self._ranges = [topic for topic in self._ranges if topic not in self._between]
        self._frames = survey.frames(settings, [*self._odometry, *self._ranges, *self._further][0])
        self._sensors = SensorExtractor(settings, self._frames)
        self._poses = OdometryExtractor(settings, self._frames, warn)
        # A robot whose frames have other names says so in its odometry.
        child = self._poses.child_frame(
            survey.example(self._odometry[0]) if self._odometry else None
        )
        self._extractor = RangeExtractor(
            settings, lambda frame: self._frames.mount(frame) or self._frames.mount(frame, child)
        )

    def readings(self) -> Iterator[Reading]:
        """In the order of recording, and on a clock that is never set back."""
        steps = ClockSteps(self._warn)
        for reading in self._recorded():
            yield from steps.add(reading)
        yield from steps.flush()

    def _recorded(self) -> Iterator[Reading]:
        """A message that cannot be read gives a reading of NaN, which the front end counts."""
        unread: Counter[str] = Counter()
        with closing(self._bag):
            topics = [*self._odometry, *self._ranges, *self._between, *self._further]
            for message in self._bag.messages(topics):
                try:
                    yield from self._convert(message)
                except InputError as error:
                    unread[message.topic.name] += 1
                    if unread[message.topic.name] == 1:
                        self._warn(f"{self._bag.path}: {error}")
                    yield self._unusable(message)

    def _choose(self, survey: Survey, given: Settings) -> tuple[list[Topic], list[Topic], Settings]:
        """Both choices, so that one error names all the options that are missing."""
        problems = []
        try:
            survey.odometry = (
                odometry_topics(survey, given, self._warn) if given.use_odometry else []
            )
        except InputError as error:
            problems.append(str(error))
        try:
            ranges, settings = range_topics(survey, given, self._warn)
        except InputError as error:
            ranges, settings = [], given
            # Other sensors may do without ranges, unless a topic of those is named.
            if not self._further or given.range_topics != Settings.range_topics:
                problems.append(str(error))
        if problems:
            raise InputError(f"{self._bag.path}: {'; '.join(problems)}")
        names = sorted({topic.name for topic in ranges})
        if len(names) > 1 and given.range_topics == Settings.range_topics and not given.radios:
            self._warn(f"taking each of {', '.join(names)} as one beacon; --range-topic chooses")
        return survey.odometry, ranges, settings

    def _convert(self, message: RawMessage) -> Sequence[Reading]:
        topic, received = message.topic, message.nanoseconds / 10**9
        decoded = self._decoder.decode(message)
        if decoded is None:
            raise InputError(f"dropping damaged messages on {topic.name}")
        if topic in self._odometry and topic.type in ODOMETRY_TYPES:
            return [self._poses.reading(decoded, received)]
        if topic in self._odometry:
            return self._frames.odometry(decoded, received)
        if topic in self._further:
            return self._sensors.readings(self._further[topic], decoded, received)
        if topic in self._between:
            return between_reading(decoded, received, self._settings)
        return self._extractor.readings(topic.name, decoded, received)

    def _unusable(self, message: RawMessage) -> Reading:
        time = message.nanoseconds / 10**9
        if message.topic in self._odometry:
            return OdometryReading(time, math.nan, math.nan, math.nan, time)
        if sensor := self._further.get(message.topic):
            return measurements(sensor, [{}], time, received=time)[0]
        return RangeReading(time, "", math.nan, time)
