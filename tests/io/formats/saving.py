"""Writing tables with the product's encoders, as a verb's output is written."""

from diversity_spark.io.formats.encoders import encode
from diversity_spark.io.formats.writing import staged, suffix_of


def write_tables(tables, schema, path):
    with staged(path) as file:
        encode(tables, schema, file, suffix_of(str(path)))


def write_table(table, path):
    write_tables([table], table.schema, path)
