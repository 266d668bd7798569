FROM python:3.13-slim

COPY . /src
RUN pip install --no-cache-dir "/src[plot,web,serial,mqtt,notify]" \
    && useradd --create-home --uid 1000 --groups dialout dsprt \
    && install -d -o dsprt -g dsprt /home/dsprt/runs /home/dsprt/dsprt-state \
    && cp -r /src/topologies /home/dsprt/ \
    && chown -R dsprt: /home/dsprt

USER dsprt
WORKDIR /home/dsprt
ENV OPENBLAS_NUM_THREADS=1 PYTHONUNBUFFERED=1
ENTRYPOINT ["dsprt"]
CMD ["run"]
