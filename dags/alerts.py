"""A gate that mails its findings, with a link to its Data rules tab."""

from airflow.providers.smtp.notifications.smtp import SmtpNotifier
from airflow.sdk import DAG
from flights import PARAMS, STATE, load, publish

from evidc_airflow import EviDCOperator

TABLE = "mailed_flights"
MESSAGE = """
{% set findings = ti.xcom_pull(ti.task_id, key="evidc_findings", map_indexes=ti.map_index) %}
{% for finding in findings or [] %}
<p>{{ finding.message | e }}</p>
{% else %}
<p>The load could not be checked.</p>
{% endfor %}
<a href="{{ ti.log_url.split("?")[0] | e }}/plugin/task-data-rules">Open the Data rules tab</a>
"""

with DAG("alerts", params=PARAMS, max_active_runs=1, tags=["evidc"], doc_md=__doc__):
    check = EviDCOperator(
        task_id="check",
        conn_id="warehouse",
        table=TABLE,
        cursor="flight_date",
        on_failure_callback=SmtpNotifier(
            from_email="airflow@example.org",
            to="data-team@example.org",
            subject="{{ task.table }} failed its gate",
            html_content=MESSAGE,
        ),
        **STATE,
    )
    load(TABLE) >> check >> publish(TABLE)
