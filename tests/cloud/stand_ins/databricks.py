"""Databricks' Thrift service, answered by Spark SQL.

Its tables are Parquet and have no versions, so `VERSION AS OF` is parsed and then dropped,
and a `DELETE` rewrites its table.
"""

import re
import uuid
from concurrent.futures import ThreadPoolExecutor, wait
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pyarrow as pa
from databricks.sql.thrift_api.TCLIService import TCLIService
from databricks.sql.thrift_api.TCLIService import ttypes as t
from pyspark.sql import SparkSession
from thrift.protocol.TBinaryProtocol import TBinaryProtocol
from thrift.transport.TTransport import TMemoryBuffer

from tests.cloud.stand_ins.journal import FOLDER, HOST, PORT, note

OK = t.TStatus(t.TStatusCode.SUCCESS_STATUS)
OPTIONS = {
    "spark.driver.host": HOST,
    "spark.driver.bindAddress": HOST,
    "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
    "spark.ui.enabled": "false",
    "spark.sql.warehouse.dir": str(FOLDER / "tables"),
    "spark.sql.session.timeZone": "Asia/Kolkata",
    # For a few rows, planning and compiling would take longer than the work.
    "spark.sql.shuffle.partitions": "1",
    "spark.sql.adaptive.enabled": "false",
    "spark.sql.codegen.wholeStage": "false",
    "spark.sql.codegen.factoryMode": "NO_CODEGEN",
    "spark.sql.constraintPropagation.enabled": "false",
}
spark = SparkSession.builder.master("local[1]").config(map=OPTIONS).getOrCreate()


def run(sql, tag):
    spark.sparkContext.clearJobTags()
    spark.sparkContext.addJobTag(tag)
    if asked := re.fullmatch(r"DESCRIBE HISTORY (.*) LIMIT 1", sql):
        if spark.catalog.getTable(asked[1]).tableType == "VIEW":
            raise ValueError("[EXPECT_TABLE_NOT_VIEW] SQLSTATE: 42809")
        return pa.table({"version": [7]})
    if " VERSION AS OF 7" in sql or sql.startswith("DELETE"):
        spark._jsparkSession.sessionState().sqlParser().parsePlan(sql)
    if asked := re.fullmatch(r"DELETE FROM (\S+)\s+WHERE (.*)", sql, re.DOTALL):
        kept = spark.sql(f"SELECT * FROM {asked[1]} WHERE NOT ({asked[2]})").localCheckpoint()
        kept.write.insertInto(asked[1], overwrite=True)
        return pa.table({"num_affected_rows": [0]})
    frame = spark.sql(sql.replace(" VERSION AS OF 7", "").replace("USING DELTA", ""))
    return frame.toDF(*(f"c{i}" for i in range(len(frame.columns)))).toArrow()


def handle():
    return t.THandleIdentifier(uuid.uuid4().bytes, b"secret")


class Service:
    def __init__(self):
        self.threads, self.results = ThreadPoolExecutor(2), {}

    def OpenSession(self, request):
        version = t.TProtocolVersion.SPARK_CLI_SERVICE_PROTOCOL_V7
        session = t.TSessionHandle(handle())
        return t.TOpenSessionResp(OK, version, sessionHandle=session, canUseMultipleCatalogs=True)

    def CloseSession(self, request):
        return t.TCloseSessionResp(OK)

    def ExecuteStatement(self, request):
        note(request.statement)
        name = handle()
        self.results[name.guid] = self.threads.submit(run, request.statement, name.guid.hex())
        kind = t.TOperationType.EXECUTE_STATEMENT
        return t.TExecuteStatementResp(OK, t.TOperationHandle(name, kind, hasResultSet=True))

    def _result(self, request):
        return self.results[request.operationHandle.operationId.guid]

    def GetOperationStatus(self, request):
        if wait([result := self._result(request)], timeout=0.2).not_done:
            return t.TGetOperationStatusResp(OK, t.TOperationState.RUNNING_STATE)
        if error := result.exception():
            state = t.TOperationState.ERROR_STATE
            return t.TGetOperationStatusResp(OK, state, errorMessage=str(error)[:2000])
        return t.TGetOperationStatusResp(OK, t.TOperationState.FINISHED_STATE)

    def GetResultSetMetadata(self, request):
        schema = self._result(request).result().schema
        # The client takes the types from the Arrow schema.
        text = t.TTypeDesc([t.TTypeEntry(t.TPrimitiveTypeEntry(t.TTypeId.STRING_TYPE))])
        columns = [t.TColumnDesc(name, text, place) for place, name in enumerate(schema.names)]
        return t.TGetResultSetMetadataResp(
            OK,
            t.TTableSchema(columns),
            resultFormat=t.TSparkRowSetType.ARROW_BASED_SET,
            lz4Compressed=False,
            arrowSchema=schema.serialize().to_pybytes(),
        )

    def FetchResults(self, request):
        batches = self._result(request).result().to_batches()
        sent = [t.TSparkArrowBatch(batch.serialize().to_pybytes(), len(batch)) for batch in batches]
        rows = t.TRowSet(startRowOffset=0, rows=[], arrowBatches=sent)
        metadata = self.GetResultSetMetadata(request)
        return t.TFetchResultsResp(OK, False, rows, resultSetMetadata=metadata)

    def CancelOperation(self, request):
        note("", cancelled=True)
        spark.sparkContext.cancelJobsWithTag(request.operationHandle.operationId.guid.hex())
        return t.TCancelOperationResp(OK)

    def CloseOperation(self, request):
        return t.TCloseOperationResp(OK)


class Handler(BaseHTTPRequestHandler):
    processor = TCLIService.Processor(Service())

    def do_POST(self):
        asked = TMemoryBuffer(self.rfile.read(int(self.headers["Content-Length"])))
        answer = TMemoryBuffer()
        is_known = self.headers["Authorization"] == "Bearer made-up"
        if is_known:
            self.processor.process(TBinaryProtocol(asked), TBinaryProtocol(answer))
        self.send_response(200 if is_known else 403)
        self.send_header("Content-Length", str(len(answer.getvalue())))
        self.end_headers()
        self.wfile.write(answer.getvalue())


ThreadingHTTPServer((HOST, PORT), Handler).serve_forever()
