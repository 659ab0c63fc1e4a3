"""A client of Kafka and JetStream that shares no code with Flowstead.

Usage: client.py kafka|nats ADDRESSES COMMAND TOPIC, with JSON on the standard input and output.
Keys and values are Latin-1, so that they can be any bytes.
"""

import asyncio
import json
import os
import sys
from typing import Any, NotRequired, TypedDict

import nats
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewTopic
from nats.js import JetStreamContext
from nats.js.errors import NotFoundError

TIMEOUT = 20


class Record(TypedDict):
    body: str
    key: NotRequired[str | None]
    headers: NotRequired[dict[str, str]]
    # Kafka's timestamp, in milliseconds.
    time: NotRequired[int]
    # The partition on Kafka, and the subject on NATS.
    place: NotRequired[int | str | None]


def text(value: bytes | str | None) -> str:
    return value.decode("latin-1") if isinstance(value, bytes) else value or ""


class Kafka:
    def __init__(self, addresses: str, topic: str) -> None:
        self.config: dict[str, Any] = {"bootstrap.servers": addresses}
        self.admin = AdminClient(self.config)
        self.topic = topic

    def describe(self, _: None) -> dict[str, int] | None:
        found = self.admin.list_topics(timeout=TIMEOUT).topics.get(self.topic)
        if found is None:
            return None
        return {"partitions": len(found.partitions), "replications": len(found.partitions[0].replicas)}

    def create(self, bytes_max: int) -> None:
        topic = NewTopic(self.topic, 2, 1, config={"max.message.bytes": str(bytes_max)})
        self.admin.create_topics([topic])[self.topic].result(TIMEOUT)

    def write(self, records: list[Record]) -> None:
        """Each codec gets a part of the records."""
        codecs = ["none", "gzip", "snappy", "lz4", "zstd"]
        size = -(-len(records) // len(codecs))
        for number, codec in enumerate(codecs):
            producer = Producer({**self.config, "partitioner": "murmur2_random", "compression.type": codec})
            for record in records[number * size : (number + 1) * size]:
                key = record.get("key")
                producer.produce(
                    self.topic,
                    record["body"].encode("latin-1"),
                    None if key is None else key.encode("latin-1"),
                    headers=list(record.get("headers", {}).items()),
                    timestamp=record.get("time", 0),
                )
            if producer.flush(TIMEOUT):
                raise TimeoutError

    def read(self, _: None) -> list[Record]:
        unread = (self.describe(None) or {})["partitions"]
        consumer = Consumer({**self.config, "group.id": "test", "enable.partition.eof": True, "fetch.wait.max.ms": 50})
        consumer.assign([TopicPartition(self.topic, partition, OFFSET_BEGINNING) for partition in range(unread)])
        records: list[Record] = []
        while unread:
            message = consumer.poll(TIMEOUT)
            if message is None:
                raise TimeoutError
            if (error := message.error()) is None:
                key = None if message.key() is None else text(message.key())
                headers = {name: text(value) for name, value in dict(message.headers() or []).items()}
                records.append(
                    {"body": text(message.value()), "key": key, "headers": headers, "place": message.partition()}
                )
            elif error.code() == KafkaError._PARTITION_EOF:
                unread -= 1
            else:
                raise KafkaException(error)
        return records


class Nats:
    def __init__(self, jetstream: JetStreamContext, stream: str) -> None:
        self.jetstream = jetstream
        self.stream = stream

    async def describe(self, _: None) -> dict[str, object] | None:
        try:
            info = await self.jetstream.stream_info(self.stream)
        except NotFoundError:
            return None
        return {"replications": info.config.num_replicas, "leader": info.cluster and info.cluster.leader}

    async def create(self, bytes_max: int) -> None:
        """The stream has no atomic batches, and forgets message ids at once."""
        await self.jetstream.add_stream(
            name=self.stream, subjects=[f"{self.stream}.>"], max_msg_size=bytes_max, duplicate_window=0.1
        )

    async def limit(self, bytes_max: int) -> None:
        await self.jetstream.update_stream(name=self.stream, subjects=[f"{self.stream}.>"], max_msg_size=bytes_max)

    async def keep_readers_out(self, is_closed: bool) -> None:
        """One consumer takes the only place. That limit can't be changed, so the stream is made anew."""
        if not is_closed:
            await self.jetstream.delete_consumer(self.stream, "only")
            return
        await self.jetstream.delete_stream(self.stream)
        await self.jetstream.add_stream(name=self.stream, subjects=[f"{self.stream}.>"], max_consumers=1)
        await self.jetstream.add_consumer(self.stream, durable_name="only")

    async def purge(self, subject: str | None) -> None:
        await self.jetstream.purge_stream(self.stream, subject=subject)

    async def delete(self, _: None) -> None:
        await self.jetstream.delete_stream(self.stream)

    async def write(self, records: list[Record]) -> None:
        for record in records:
            headers = dict(record.get("headers", {}))
            if (key := record.get("key")) is not None:
                headers["Flowstead-Key"] = "".join(f"%{ord(char):02X}" for char in key)
            subject = str(record.get("place") or f"{self.stream}.outside")
            await self.jetstream.publish(subject, record["body"].encode("latin-1"), headers=headers)

    async def read(self, _: None) -> list[Record]:
        count = (await self.jetstream.stream_info(self.stream)).state.messages
        subscription = await self.jetstream.subscribe(f"{self.stream}.>", stream=self.stream, ordered_consumer=True)
        records: list[Record] = []
        while len(records) < count:
            message = await subscription.next_msg(TIMEOUT)
            headers = dict(message.headers or {})
            key = headers.pop("Flowstead-Key", None)
            records.append({"body": text(message.data), "key": key, "headers": headers, "place": message.subject})
        return records


async def on_nats(addresses: str, command: str, stream: str, argument: object) -> object:
    servers = [f"nats://{address}" for address in addresses.split(",")]
    connection = await nats.connect(
        servers, token=os.environ["NATS_TOKEN"], max_reconnect_attempts=1, reconnect_time_wait=0
    )
    try:
        return await getattr(Nats(connection.jetstream(timeout=3), stream), command)(argument)
    finally:
        await connection.close()


def main() -> None:
    kind, addresses, command, topic = sys.argv[1:]
    argument = json.load(sys.stdin)
    if kind == "kafka":
        result = getattr(Kafka(addresses, topic), command)(argument)
    else:
        result = asyncio.run(on_nats(addresses, command, topic, argument))
    json.dump(result, sys.stdout)


if __name__ == "__main__":
    main()
