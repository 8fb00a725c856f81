"""Running a scenario as a cluster of agents.

One run: ``run`` (the entry), ``transport`` (MQTT or simulated), ``run_over_mqtt``, ``run_result``.
Its inputs: ``options``, ``fault_plans``, ``partitioning`` (who hosts which source), ``parts``.
Its records: ``recorder``, ``trace``.
Local processes: ``launcher`` starts and restarts ``agent_process`` and ``broker_process``, by way
of ``processes``.
Agents started by hand: ``standalone_agent``, ``standalone_verifier``, ``signals``.
"""
