"""The driver of a Spark job that writes a partitioned table: parquet.py MASTER VOLUME LOCAL_DIR ROWS PARTITIONS."""

import json
import sys
import time

from pyspark.sql import SparkSession
from pyspark.sql import functions as sql

TASKS = 6

master, volume, local = sys.argv[1:4]
rows, partitions = map(int, sys.argv[4:])
settings = {
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.cores.max": "3",
    "spark.scheduler.minRegisteredResourcesRatio": "1",
    "spark.scheduler.maxRegisteredResourcesWaitingTime": "300s",
}
spark = SparkSession.builder.master(master).config(map=settings).getOrCreate()


def write(path: str, rows: int, partitions: int) -> None:
    columns = {"day": sql.col("id") % partitions, "value": sql.rand(1), "token": sql.hex(sql.xxhash64("id"))}
    spark.range(0, rows, numPartitions=TASKS).withColumns(columns).write.partitionBy("day").parquet(path)


# So that the time is not that of Java's compiler.
write(f"{local}/warm-up", rows // 10, partitions // 10)
start = time.perf_counter()
write(f"{volume}/table", rows, partitions)
seconds = time.perf_counter() - start
found = tuple(spark.read.parquet(f"{volume}/table").agg(sql.count("id"), sql.sum("id")).first())
if found != (rows, rows * (rows - 1) // 2):
    sys.exit(f"the table's count and sum are {found}")
print(json.dumps({"spark_write": seconds}))
